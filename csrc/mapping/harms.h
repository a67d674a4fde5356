// The costs by which rows, columns and scales are chosen.
#pragma once

#include "../solver/lanes.h"
#include "kernel.h"

namespace xbar {
inline namespace XBAR_TARGET {

// `targets` is [cols, rows], so that a stuck cell meets every row's target in one run of memory.
XBAR_FUNCTION void stuck_cost(int64_t lines, int64_t rows, int64_t cols, const double* targets,
                              const double* stuck, const double* importance, double* __restrict cost) {
  for (int64_t line = 0; line < lines; ++line, cost += rows) {
    for (int64_t row = 0; row < rows; ++row) cost[row] = 0;
    for (int64_t col = 0; col < cols; ++col) {
      const double value = stuck[line * cols + col], factor = importance[col];
      if (value != value) continue;
      for (int64_t row = 0; row < rows; ++row) {
        cost[row] += factor * __builtin_fabs(targets[col * rows + row] - value);
      }
    }
  }
}

template <class T>
XBAR_INLINE T harm(T goal, T sensitivity, T low, T high, T cap) {
  const T distance = smaller(larger(goal, low), high) - goal;
  return smaller(distance * distance * sensitivity, cap);
}

// The goals and sensitivities are [length, lines], and the cost is [places, lines].
XBAR_FUNCTION void pair_harms(const Intervals<float>& own, int64_t lines, float* __restrict cost) {
  for (int64_t place = 0; place < own.places; ++place, cost += lines) {
    for (int64_t line = 0; line < lines; ++line) cost[line] = 0;
    for (int64_t n = 0, k = place * own.length; n < own.length; ++n, ++k) {
      const float low = own.low[k], high = own.high[k], cap = own.cap[k];
      const float *const goal = own.goal + n * lines, *const sensitivity = own.sensitivity + n * lines;
      for (int64_t line = 0; line < lines; ++line) {
        cost[line] += harm(goal[line], sensitivity[line], low, high, cap);
      }
    }
  }
}

// Each interval has its own goal, and each place one sensitivity. The cost is [count, length].
XBAR_FUNCTION void scale_harms(const Intervals<double>& own, const double* scales, int64_t count,
                               double* __restrict cost) {
  const int64_t length = own.length;
  for (int64_t k = 0; k < count * length; ++k) cost[k] = 0;
  for (int64_t place = 0; place < own.places; ++place) {
    for (int64_t which = 0; which < count; ++which) {
      const double scale = scales[which], sensitivity = own.sensitivity[place];
      for (int64_t n = 0, k = place * length; n < length; ++n, ++k) {
        cost[which * length + n] +=
            harm(own.goal[k], sensitivity, scale * own.low[k], scale * own.high[k], own.cap[k]);
      }
    }
  }
}

}  // namespace XBAR_TARGET
}  // namespace xbar
