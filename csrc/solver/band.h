// A few lanes that take each step together: in the solver, one for each word line of a band. A cell's
// curve is a long chain of dependent steps, and this keeps the arithmetic units busy.
#pragma once

#include "lanes.h"

namespace xbar {
inline namespace XBAR_TARGET {

template <class Lane>
struct Band {
  Lane row[kBand];
};

#define XBAR_EACH_ROW(expression)                                \
  Band<Lane> result;                                             \
  XBAR_UNROLL                                                    \
  for (int r = 0; r < kBand; ++r) result.row[r] = (expression); \
  return result

#define XBAR_BAND_OPERATOR(op)                                                                \
  template <class Lane>                                                                       \
  XBAR_INLINE Band<Lane> operator op(const Band<Lane>& a, const Band<Lane>& b) {              \
    XBAR_EACH_ROW(a.row[r] op b.row[r]);                                                      \
  }                                                                                           \
  template <class Lane>                                                                       \
  XBAR_INLINE Band<Lane> operator op(typename Lanes<Lane>::Scalar a, const Band<Lane>& b) {   \
    XBAR_EACH_ROW(a op b.row[r]);                                                             \
  }

XBAR_BAND_OPERATOR(+)
XBAR_BAND_OPERATOR(-)
XBAR_BAND_OPERATOR(*)
XBAR_BAND_OPERATOR(/)

template <class Lane>
XBAR_INLINE Band<Lane> larger(Band<Lane> a, Band<Lane> b) {
  XBAR_EACH_ROW(larger(a.row[r], b.row[r]));
}

template <class Lane>
XBAR_INLINE Band<Lane> smaller(Band<Lane> a, Band<Lane> b) {
  XBAR_EACH_ROW(smaller(a.row[r], b.row[r]));
}

template <class Lane>
XBAR_INLINE Band<Lane> if_above(Band<Lane> x, typename Lanes<Lane>::Scalar limit, Band<Lane> yes,
                                Band<Lane> no) {
  XBAR_EACH_ROW(if_above(x.row[r], limit, yes.row[r], no.row[r]));
}

template <class Lane>
XBAR_INLINE Lane largest(const Band<Lane>& band) {
  Lane most = band.row[0];
  XBAR_UNROLL
  for (int r = 1; r < kBand; ++r) most = larger(most, band.row[r]);
  return most;
}

// From consecutive lanes, or from consecutive numbers that all vectors share.
template <class Lane, class Span>
XBAR_INLINE Band<Lane> load_band(const Span& from, int64_t start) {
  XBAR_EACH_ROW(from[start + r] - Lane{});
}

template <class Lane, class Span>
XBAR_INLINE void store_band(const Span& to, int64_t start, const Band<Lane>& band) {
  XBAR_UNROLL
  for (int r = 0; r < kBand; ++r) to[start + r] = band.row[r];
}

template <class Lane>
struct Lanes<Band<Lane>> {
  using Scalar = typename Lanes<Lane>::Scalar;
  static XBAR_INLINE Band<Lane> abs(const Band<Lane>& x) { XBAR_EACH_ROW(Lanes<Lane>::abs(x.row[r])); }
  static XBAR_INLINE Band<Lane> sqrt(const Band<Lane>& x) { XBAR_EACH_ROW(Lanes<Lane>::sqrt(x.row[r])); }
  static XBAR_INLINE Band<Lane> power_of_two(const Band<Lane>& shifted) {
    XBAR_EACH_ROW(Lanes<Lane>::power_of_two(shifted.row[r]));
  }
};

#undef XBAR_BAND_OPERATOR
#undef XBAR_EACH_ROW

}  // namespace XBAR_TARGET
}  // namespace xbar
