// The inner loops of fitting compensation and the ADCs' ranges.
#pragma once

#include "../cpu/simd.h"
#include "kernel.h"

namespace xbar {
inline namespace XBAR_TARGET {

// Solves a positive definite system in place. Each of its `size` rows is followed by its right-hand `sides`,
// which become the solutions. Only the upper triangle is read.
XBAR_FUNCTION void solve_small(int64_t size, int64_t sides, double* system) {
  const int64_t width = size + sides;
  for (int64_t pivot = 0; pivot < size; ++pivot) {
    const double* __restrict const top = system + pivot * width;
    const double inverse = 1 / top[pivot];
    for (int64_t row = pivot + 1; row < size; ++row) {
      double* __restrict const own = system + row * width;
      const double factor = top[row] * inverse;
      for (int64_t col = row; col < width; ++col) own[col] -= factor * top[col];
    }
  }
  for (int64_t row = size - 1; row >= 0; --row) {
    double* const own = system + row * width;
    for (int64_t side = size; side < width; ++side) {
      double left = own[side];
      for (int64_t col = row + 1; col < size; ++col) left -= own[col] * system[col * width + side];
      own[side] = left / own[row];
    }
  }
}

// Finds the least value, the greatest, the mean, and two clipping errors for each of `count` shares.
XBAR_FUNCTION void survey(const float* values, int64_t length, const float* shares, int64_t count,
                          float* found) {
  constexpr int lanes = Lanes<Floats>::width;
  // Two runs of lanes, so that neither waits for the other. Those beyond the end get the `padding`.
  const auto visit = [&](float padding, const auto& use) {
    int64_t k = 0;
    for (; k + 2 * lanes <= length; k += 2 * lanes) {
      use(0, Lanes<Floats>::load(values + k, lanes)), use(1, Lanes<Floats>::load(values + k + lanes, lanes));
    }
    for (; k < length; k += lanes) {
      Floats rest = padding - Floats{};
      for (int lane = 0; lane < lanes && k + lane < length; ++lane) rest[lane] = values[k + lane];
      use(0, rest);
    }
  };
  const float first = values[0];
  Floats least[2] = {first - Floats{}, first - Floats{}}, most[2] = {least[0], least[0]}, sums[2] = {};
  visit(first, [&](int run, Floats x) {
    least[run] = smaller(least[run], x), most[run] = larger(most[run], x), sums[run] += x - first;
  });
  float low = first, high = first;
  for (int k = 0; k < 2 * lanes; ++k) {
    low = smaller(low, least[k / lanes][k % lanes]), high = larger(high, most[k / lanes][k % lanes]);
  }
  const float mean = first + Lanes<Floats>::sum(sums[0] + sums[1]) / float(length);
  *found++ = low, *found++ = high, *found++ = mean;
  for (int64_t which = 0; which < count; ++which) {
    const float bottom = mean + shares[which] * (low - mean), top = mean + shares[which] * (high - mean);
    Floats below[2] = {}, above[2] = {};
    visit(mean, [&](int run, Floats x) {
      const Floats under = larger(bottom - x, Floats{}), over = larger(x - top, Floats{});
      below[run] += under * under, above[run] += over * over;
    });
    *found++ = Lanes<Floats>::sum(below[0] + below[1]) / float(length);
    *found++ = Lanes<Floats>::sum(above[0] + above[1]) / float(length);
  }
}

}  // namespace XBAR_TARGET
}  // namespace xbar
