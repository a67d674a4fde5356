// A block is one number for each of a few dozen vectors. This moves blocks between memory and lanes.
#pragma once

#include "../cpu/simd.h"
#include "../solver/band.h"

namespace xbar {
inline namespace XBAR_TARGET {

using Block = Band<Floats>;
constexpr int kLanes = Lanes<Floats>::width, kBlockVectors = kBand * kLanes;

typedef float UnalignedFloats __attribute__((vector_size(sizeof(Floats)), aligned(4)));

// Where each vector of a block lies. Neighbours in an image often lie side by side, which is far faster.
struct Places {
  int64_t offset[kBand][kLanes];
  bool adjacent[kBand];
  int count;

  // Vector (sample, position) is at  sample * stride + within(position).  Spare lanes repeat the last one.
  template <class Within>
  XBAR_INLINE Places(int64_t first, int vectors, int64_t positions, int64_t stride, const Within& within)
      : count(vectors) {
    int64_t sample = first / positions, position = first % positions;
    for (int r = 0; r < kBand; ++r) {
      adjacent[r] = true;
      for (int lane = 0; lane < kLanes; ++lane) {
        offset[r][lane] = sample * stride + within(position);
        adjacent[r] = adjacent[r] && offset[r][lane] == offset[r][0] + lane;
        if (r * kLanes + lane + 1 < count && ++position == positions) position = 0, ++sample;
      }
    }
  }

  XBAR_INLINE void load(const float* from, Block& to) const {
    XBAR_UNROLL
    for (int r = 0; r < kBand; ++r) {
      Floats values{};
      if (adjacent[r]) {
        values = Lanes<Floats>::load(from + offset[r][0], kLanes);
      } else if (r * kLanes < count) {
        XBAR_UNROLL
        for (int lane = 0; lane < kLanes; ++lane) values[lane] = from[offset[r][lane]];
      }
      to.row[r] = values;
    }
  }

  XBAR_INLINE void prefetch(float* to) const {
    for (int r = 0; r < kBand; r += 2) __builtin_prefetch(to + offset[r][0], 1, 2);
  }

  XBAR_INLINE void store(float* to, const Block& from) const {
    for (int r = 0; r < kBand && r * kLanes < count; ++r) {
      if (adjacent[r]) *reinterpret_cast<UnalignedFloats*>(to + offset[r][0]) = from.row[r];
      else for (int lane = 0; lane < kLanes; ++lane) to[offset[r][lane]] = from.row[r][lane];
    }
  }
};

}  // namespace XBAR_TARGET
}  // namespace xbar
