// A matrix times one vector, as in generating a token. The lanes run over the columns instead, and each sum
// still runs in row order, so a vector gets the same currents alone as in a batch.
#pragma once

#include "block.h"

namespace xbar {
inline namespace XBAR_TARGET {

constexpr int kAhead = 2048;  // floats

// Exchanges the square's off-diagonal blocks of each size in turn.
template <int size = kLanes / 2>
XBAR_INLINE void transpose(Floats (&square)[kLanes]) {
  XBAR_UNROLL
  for (int k = 0; k < kLanes; ++k) {
    if (k & size) continue;
    const Floats a = square[k], b = square[k + size];
    square[k] = shuffled<[](int lane) { return lane & size ? kLanes + lane - size : lane; }>(a, b);
    square[k + size] = shuffled<[](int lane) { return lane & size ? kLanes + lane : lane + size; }>(a, b);
  }
  if constexpr (size > 1) transpose<size / 2>(square);
}

// `matrix` is [cols, rows], with at least a vector's width of columns. Each of `volts` and `sums` is one
// number, in every lane.
XBAR_FUNCTION void multiply_vector(const float* matrix, int64_t rows, int64_t cols, const Floats* volts,
                                   Floats* sums) {
  for (int64_t next = 0; next < cols; next += kLanes) {
    const int64_t first = smaller(next, cols - kLanes);  // the last columns overlap those before them
    const float* const panel = matrix + first * rows;
    Floats sum{};
    int64_t row = 0;
    for (; row + kLanes <= rows; row += kLanes) {
      Floats square[kLanes];
      XBAR_UNROLL
      for (int k = 0; k < kLanes; ++k) {
        // The weights come from main memory, whose prefetcher cannot follow so many short runs.
        if (k * sizeof(Floats) % 64 == 0) __builtin_prefetch(panel + kAhead + (row + k) * kLanes);
        square[k] = Lanes<Floats>::load(panel + k * rows + row, kLanes);
      }
      transpose(square);
      XBAR_UNROLL
      for (int k = 0; k < kLanes; ++k) sum += square[k] * volts[row + k];
    }
    for (; row < rows; ++row) {
      Floats cells;
      for (int k = 0; k < kLanes; ++k) cells[k] = panel[k * rows + row];
      sum += cells * volts[row];
    }
    for (int k = 0; k < kLanes; ++k) sums[first + k] = sum[k] - Floats{};
  }
}

}  // namespace XBAR_TARGET
}  // namespace xbar
