// SIMD lanes, written with the vector extensions of GCC and Clang so that any CPU builds.
#pragma once

#include <type_traits>
#include <utility>

#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#include "../solver/lanes.h"

namespace xbar {
inline namespace XBAR_TARGET {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

typedef float Floats __attribute__((vector_size(kVectorBytes)));
typedef double Doubles __attribute__((vector_size(kVectorBytes)));
typedef int32_t Ints __attribute__((vector_size(kVectorBytes)));
typedef uint32_t FloatBits __attribute__((vector_size(kVectorBytes)));
typedef uint64_t DoubleBits __attribute__((vector_size(kVectorBytes)));

template <class T, class Lane, class Bits>
struct SimdLanes {
  using Scalar = T;
  static constexpr int width = kVectorBytes / sizeof(T);
  static constexpr bool single = sizeof(T) == 4;

  static XBAR_INLINE T get(Lane x, int lane) { return x[lane]; }
  static XBAR_INLINE void set(Lane& x, int lane, T value) { x[lane] = value; }

  // By halves, which the compiler keeps in vector registers.
  template <int bytes = kVectorBytes, class Part>
  static XBAR_INLINE T sum(Part x) {
    if constexpr (bytes == 16) {
      if constexpr (single) return (x[0] + x[2]) + (x[1] + x[3]);
      else return x[0] + x[1];
    } else {
      typedef T Half __attribute__((vector_size(bytes / 2)));
      Half low, high;
      __builtin_memcpy(&low, &x, bytes / 2);
      __builtin_memcpy(&high, reinterpret_cast<const char*>(&x) + bytes / 2, bytes / 2);
      return sum<bytes / 2>(low + high);
    }
  }

  static XBAR_INLINE Lane load(const T* from, int count) {
    Lane x{};
    if (count == width) __builtin_memcpy(&x, from, sizeof x);
    else for (int lane = 0; lane < count; ++lane) x[lane] = from[lane];
    return x;
  }

  static XBAR_INLINE Lane abs(Lane x) { return (Lane)((Bits)x & (~Bits{} >> 1)); }

  static XBAR_INLINE Lane sqrt(Lane x) {
#if defined(__AVX512F__)
    // The unmasked forms start from an undefined value, of which GCC 12 warns.
    if constexpr (single) return _mm512_maskz_sqrt_ps(0xFFFF, x);
    else return _mm512_maskz_sqrt_pd(0xFF, x);
#elif defined(__AVX2__)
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
#if defined(__AVX512F__)
    return _mm512_test_epi32_mask((__m512i)above, (__m512i)above);
#elif defined(__AVX2__)
    return _mm256_movemask_ps((__m256)above);
#elif defined(__SSE2__)
    return _mm_movemask_ps((__m128)above);
#else
    return ((DoubleBits)above)[0] | ((DoubleBits)above)[1];
#endif
  }

  // Keeps the compiler from loading a value again for each of its uses.
  static XBAR_INLINE Lane in_register(Lane x) {
#if defined(__SSE2__)
    __asm__("" : "+v"(x));
#endif
    return x;
  }
};

template <>
struct Lanes<Floats> : SimdLanes<float, Floats, FloatBits> {};
template <>
struct Lanes<Doubles> : SimdLanes<double, Doubles, DoubleBits> {};

template <class T>
using Simd = std::conditional_t<sizeof(T) == 4, Floats, Doubles>;

// Each lane of the result is lane `pick(lane)` of a followed by b.
template <auto pick, class Lane, int... lanes>
XBAR_INLINE Lane shuffled(Lane a, Lane b, std::integer_sequence<int, lanes...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, pick(lanes)...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){pick(lanes)...});
#endif
}

template <auto pick, class Lane>
XBAR_INLINE Lane shuffled(Lane a, Lane b) {
  return shuffled<pick>(a, b, std::make_integer_sequence<int, Lanes<Lane>::width>{});
}

// The nearest whole number; ties go to the even one.
XBAR_INLINE Floats nearest(Floats x) {
#if defined(__AVX512F__)
  return _mm512_maskz_roundscale_ps(0xFFFF, x, _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC);
#elif defined(__AVX2__)
  return _mm256_round_ps(x, _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC);
#else
  const Floats shifter = if_above(x, 0, 0x1p23f - Floats{}, -0x1p23f - Floats{});
  return if_above(Lanes<Floats>::abs(x), 0x1p23f, x, (x + shifter) - shifter);
#endif
}

// For each lane, the first three of the four numbers that begin at its `index`.
// Loading whole entries and transposing them is several times faster than the processors' gathers.
XBAR_INLINE void look_up(const float* table, const Ints& index, Floats (&columns)[3]) {
#if defined(__AVX512F__)
  Floats entries[4];
  XBAR_UNROLL
  for (int k = 0; k < 4; ++k) {
    entries[k] = _mm512_maskz_broadcast_f32x4(0x000F, _mm_loadu_ps(table + index[k]));
    XBAR_UNROLL
    for (int part = 1; part < 4; ++part) {
      const __m128 entry = _mm_loadu_ps(table + index[k + 4 * part]);
      entries[k] = _mm512_mask_broadcast_f32x4(entries[k], __mmask16(0xF << 4 * part), entry);
    }
  }
#elif defined(__AVX2__)
  Floats entries[4];
  XBAR_UNROLL
  for (int k = 0; k < 4; ++k) entries[k] = _mm256_loadu2_m128(table + index[k + 4], table + index[k]);
#else
  Floats entries[4];
  for (int k = 0; k < 4; ++k) entries[k] = Lanes<Floats>::load(table + index[k], 4);
#endif
  // Every four lanes are transposed among themselves.
  constexpr int n = Lanes<Floats>::width;
  constexpr auto front = [](int lane) { return lane / 4 * 4 + lane % 4 / 2 + lane % 2 * n; };
  constexpr auto back = [](int lane) { return lane / 4 * 4 + lane % 4 / 2 + lane % 2 * n + 2; };
  constexpr auto firsts = [](int lane) { return lane / 4 * 4 + lane % 2 + lane % 4 / 2 * n; };
  constexpr auto seconds = [](int lane) { return lane / 4 * 4 + lane % 2 + lane % 4 / 2 * n + 2; };
  const Floats left = shuffled<front>(entries[0], entries[1]),
               right = shuffled<front>(entries[2], entries[3]);
  columns[0] = shuffled<firsts>(left, right);
  columns[1] = shuffled<seconds>(left, right);
  columns[2] =
      shuffled<firsts>(shuffled<back>(entries[0], entries[1]), shuffled<back>(entries[2], entries[3]));
}

}  // namespace XBAR_TARGET
}  // namespace xbar
