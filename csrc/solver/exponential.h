// The exponential for any lane type, accurate to a few roundings.
#pragma once

#include "band.h"

namespace xbar {
inline namespace XBAR_TARGET {

constexpr double kLn2 = 0.6931471805599453;

template <int k, int last, class Lane>
XBAR_INLINE Lane exp2_series(Lane x, double coefficient) {
  using T = typename Lanes<Lane>::Scalar;
  const double next = coefficient * kLn2 / k;
  if constexpr (k == last) return T(coefficient) + T(next) * x;
  else return T(coefficient) + x * exp2_series<k + 1, last>(x, next);
}

// 2^x for x >= 0. Past the type's range the result is infinite, as it must be to be noticed.
template <class Lane>
XBAR_INLINE Lane two_to_the(Lane x) {
  using T = typename Lanes<Lane>::Scalar;
  constexpr int bias = sizeof(T) == 4 ? 127 : 1023;
  // Adding `shifter` rounds to a whole number and leaves it, biased, in the low bits.
  constexpr T shifter = T(3 * (int64_t(1) << (kMantissaBits<T> - 1)) + bias);
  x = smaller(T(bias + 1) - Lane{}, x);
  const Lane shifted = shifter + x, fraction = x + (shifter - shifted);
  return exp2_series<1, sizeof(T) == 4 ? 6 : 12>(fraction, 1.0) * Lanes<Lane>::power_of_two(shifted);
}

}  // namespace XBAR_TARGET
}  // namespace xbar
