// SIMD lanes, written with the vector extensions of GCC and Clang so that any CPU builds.
#pragma once

#include <type_traits>

#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#include "../solver/lanes.h"

namespace xbar {
inline namespace XBAR_TARGET {

#ifdef __AVX2__
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

typedef float Floats __attribute__((vector_size(kVectorBytes)));
typedef double Doubles __attribute__((vector_size(kVectorBytes)));
typedef uint32_t FloatBits __attribute__((vector_size(kVectorBytes)));
typedef uint64_t DoubleBits __attribute__((vector_size(kVectorBytes)));

template <class T, class Lane, class Bits>
struct SimdLanes {
  using Scalar = T;
  static constexpr int width = kVectorBytes / sizeof(T);
  static constexpr bool single = sizeof(T) == 4;

  static XBAR_INLINE T get(Lane x, int lane) { return x[lane]; }

  static XBAR_INLINE Lane load(const T* from, int count) {
    Lane x{};
    if (count == width) __builtin_memcpy(&x, from, sizeof x);
    else for (int lane = 0; lane < count; ++lane) x[lane] = from[lane];
    return x;
  }

  static XBAR_INLINE Lane abs(Lane x) { return (Lane)((Bits)x & (~Bits{} >> 1)); }

  static XBAR_INLINE Lane sqrt(Lane x) {
#if defined(__AVX2__)
    if constexpr (single) return _mm256_sqrt_ps(x);
    else return _mm256_sqrt_pd(x);
#elif defined(__SSE2__)
    if constexpr (single) return _mm_sqrt_ps(x);
    else return _mm_sqrt_pd(x);
#elif defined(__aarch64__)
    if constexpr (single) return (Lane)vsqrtq_f32((float32x4_t)x);
    else return (Lane)vsqrtq_f64((float64x2_t)x);
#else
    for (int lane = 0; lane < width; ++lane) x[lane] = Lanes<T>::sqrt(x[lane]);
    return x;
#endif
  }

  static XBAR_INLINE Lane power_of_two(Lane shifted) { return (Lane)((Bits)shifted << kMantissaBits<T>); }

  static XBAR_INLINE bool any_above(Lane x, T limit) {
    const auto above = x > limit;
#if defined(__AVX2__)
    return _mm256_movemask_ps((__m256)above);
#elif defined(__SSE2__)
    return _mm_movemask_ps((__m128)above);
#else
    return ((DoubleBits)above)[0] | ((DoubleBits)above)[1];
#endif
  }
};

template <>
struct Lanes<Floats> : SimdLanes<float, Floats, FloatBits> {};
template <>
struct Lanes<Doubles> : SimdLanes<double, Doubles, DoubleBits> {};

template <class T>
using Simd = std::conditional_t<sizeof(T) == 4, Floats, Doubles>;

}  // namespace XBAR_TARGET
}  // namespace xbar
