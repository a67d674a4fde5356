// Gaussian draws that depend on a key and a counter alone, so on neither the threads nor the lanes' width.
#pragma once

#include "../solver/exponential.h"
#include "block.h"

namespace xbar {
inline namespace XBAR_TARGET {

// Threefry-2x32 with 20 rounds (Salmon et al., SC 2011). It turns a counter into random bits, in place.
XBAR_INLINE void threefry(uint64_t key, Band<FloatBits>& first, Band<FloatBits>& second) {
  const uint32_t keys[3] = {uint32_t(key), uint32_t(key >> 32), uint32_t(key ^ key >> 32) ^ 0x1BD11BDA};
  constexpr int turns[8] = {13, 15, 26, 6, 17, 29, 16, 24};
  XBAR_UNROLL
  for (int group = 0; group <= 5; ++group) {
    XBAR_UNROLL
    for (int r = 0; r < kBand; ++r) {
      first.row[r] += keys[group % 3];
      second.row[r] += keys[(group + 1) % 3] + group;
    }
    if (group == 5) return;
    XBAR_UNROLL
    for (int round = 0; round < 4; ++round) {
      const int turn = turns[group % 2 * 4 + round];
      XBAR_UNROLL
      for (int r = 0; r < kBand; ++r) {
        first.row[r] += second.row[r];
        second.row[r] = (second.row[r] << turn | second.row[r] >> (32 - turn)) ^ first.row[r];
      }
    }
  }
}

// The natural logarithm of a positive, normal number.
XBAR_INLINE Floats logarithm(Floats x) {
  const Ints octaves = ((Ints)x - 0x3F3504F3) >> 23;  // leaves a factor between the roots of 1/2 and 2
  const Floats factor = (Floats)((FloatBits)x - ((FloatBits)octaves << 23));
  const Floats s = (factor - 1) / (factor + 1), q = s * s;
  return float(kLn2) * __builtin_convertvector(octaves, Floats) +
         s * (2 + q * (2.f / 3 + q * (2.f / 5 + q * (2.f / 7))));
}

// The Taylor series of the cosine (from power 0), or of the sine over its angle (from 1), up to 90 degrees.
template <int power>
XBAR_INLINE Floats circle_series(Floats square) {
  if constexpr (power > 10) return 1 - Floats{};
  else return 1 - (1.f / ((power + 1) * (power + 2)) * square) * circle_series<power + 2>(square);
}

// Two independent standard normal numbers for each vector from `first_vector` on, by Box and Muller's method.
XBAR_FUNCTION void draw_normals(uint64_t key, uint32_t first_vector, uint32_t stream, Block* draws) {
  Band<FloatBits> first, second;
  for (int r = 0; r < kBand; ++r) {
    for (int lane = 0; lane < kLanes; ++lane) first.row[r][lane] = first_vector + r * kLanes + lane;
    second.row[r] = stream + FloatBits{};
  }
  threefry(key, first, second);
  XBAR_UNROLL
  for (int r = 0; r < kBand; ++r) {
    const Floats uniform = 0x1p-31f * __builtin_convertvector((Ints)(first.row[r] >> 1 | 1), Floats);
    const Floats radius = Lanes<Floats>::sqrt(Lanes<Floats>::abs(2 * logarithm(uniform)));
    const Floats angle =
        float(3.141592653589793 * 0x1p-32) * __builtin_convertvector((Ints)second.row[r], Floats);
    const FloatBits side = first.row[r] << 31;  // the angle spans half of the circle
    draws[0].row[r] = (Floats)((FloatBits)(radius * circle_series<0>(angle * angle)) ^ side);
    draws[1].row[r] = radius * angle * circle_series<1>(angle * angle);
  }
}

}  // namespace XBAR_TARGET
}  // namespace xbar
