// Arithmetic on a "lane" type that holds one number per input vector: a plain float or double
// in a CUDA thread, or a SIMD vector of them on the CPU (see cpu/simd.h).
#pragma once

#include <math.h>

#include "problem.h"

namespace xbar {
inline namespace XBAR_TARGET {

template <class Lane>
struct Lanes {
  using Scalar = Lane;
  static constexpr int width = 1;
  static XBAR_INLINE Scalar get(Lane x, int) { return x; }
  static XBAR_INLINE Lane load(const Scalar* from, int) { return *from; }
  static XBAR_INLINE Lane abs(Lane x) { return x < 0 ? -x : x; }
  static XBAR_INLINE Lane sqrt(Lane x) {
    if constexpr (sizeof(Lane) == 4) return ::sqrtf(x);
    else return ::sqrt(x);
  }
  static XBAR_INLINE Lane exp2(Lane x) {
    if constexpr (sizeof(Lane) == 4) return ::exp2f(x);
    else return ::exp2(x);
  }
  static XBAR_INLINE bool any_above(Lane x, Scalar limit) { return x > limit; }
};

template <class Lane>
XBAR_INLINE Lane larger(Lane a, Lane b) {
  return a > b ? a : b;
}

template <class Lane>
XBAR_INLINE Lane smaller(Lane a, Lane b) {
  return a < b ? a : b;
}

template <class Lane>
XBAR_INLINE Lane splat(typename Lanes<Lane>::Scalar x) {
  return x - Lane{};
}

constexpr double kLn2 = 0.6931471805599453;

}  // namespace XBAR_TARGET
}  // namespace xbar
