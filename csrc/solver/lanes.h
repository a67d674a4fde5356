// Arithmetic on a "lane" type that holds one number per input vector: a plain float or double
// in a CUDA thread, or a SIMD vector of them on the CPU (see cpu/simd.h).
#pragma once

#include <math.h>
#include <string.h>

#include <type_traits>

#include "problem.h"

namespace xbar {
inline namespace XBAR_TARGET {

template <class T>
constexpr int kMantissaBits = sizeof(T) == 4 ? 23 : 52;

template <class Lane>
struct Lanes {
  using Scalar = Lane;
  static constexpr int width = 1;
  static XBAR_INLINE Scalar get(Lane x, int) { return x; }
  static XBAR_INLINE void set(Lane& x, int, Scalar value) { x = value; }
  static XBAR_INLINE Scalar sum(Lane x) { return x; }
  static XBAR_INLINE Lane load(const Scalar* from, int) { return *from; }
  static XBAR_INLINE Lane abs(Lane x) { return x < 0 ? -x : x; }
  static XBAR_INLINE Lane sqrt(Lane x) {
    if constexpr (sizeof(Lane) == 4) return ::sqrtf(x);
    else return ::sqrt(x);
  }
  // Moves a number's low bits into its exponent; see `two_to_the`.
  static XBAR_INLINE Lane power_of_two(Lane shifted) {
    std::conditional_t<sizeof(Lane) == 4, uint32_t, uint64_t> bits;
    memcpy(&bits, &shifted, sizeof bits);
    bits <<= kMantissaBits<Lane>;
    memcpy(&shifted, &bits, sizeof bits);
    return shifted;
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
XBAR_INLINE Lane if_above(Lane x, typename Lanes<Lane>::Scalar limit, Lane yes, Lane no) {
  return x > limit ? yes : no;
}

}  // namespace XBAR_TARGET
}  // namespace xbar
