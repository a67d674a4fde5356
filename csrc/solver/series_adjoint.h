// The gradient of a transfer matrix by its cells, with the passes of series.h.
//
// As in adjoint.h, it is a product of two voltages across each cell, summed over the rows of the matrix: that
// when the row is driven with one volt, and the reverse of that when the bit lines are driven with the row's
// upstream gradient. Here each pass improves the bit lines' whole rise. The terms' ratio has a known bound,
// so Chebyshev's weights, and how many passes they need, are known in advance.
#pragma once

#include "series.h"

namespace xbar {
inline namespace XBAR_TARGET {

// `start` and `improve` end with a better rise. `keep` leaves each cell's volts in `across`, and `multiply`
// adds their product with those to the gradient.
enum class Step { start, improve, keep, multiply };

template <class Lane, class T>
struct SeriesAdjoint {
  const Series<T>& series;
  int64_t crossbar;
  SeriesWork<Lane> work;  // `previous` holds the volts that drive the bit lines
  Lane* across;           // per cell
  T* gradient;            // [rows, cols]

  // The rows from `first_row` on have one volt each in their own lane.
  template <Step step>
  XBAR_FUNCTION void pass(int64_t first_row, T weight) const {
    constexpr bool fresh = step == Step::start, improves = fresh || step == Step::improve;
    const Shape shape = series.shape;
    const int64_t cols = shape.cols;
    const SeriesWork<Lane> own = work;
    for (int64_t col = 0; col < cols; ++col) own.term[col] = own.total[col] = Lane{};
    for (int64_t band = 0; band < shape.bands(); ++band) {
      const int64_t start = band * shape.band_cells(), top_row = band * kBand - shape.open_rows();
      const auto factor = [&](SeriesFactor which) -> const T* {
        return series.factor(crossbar, which) + start;
      };
      const T *const cell = factor(kCell), *const word = factor(kWordOhms), *const bit = factor(kBitOhms);
      const T *const word_reach = factor(kWordReach), *const bit_reach = factor(kBitReach);
      Lane *const passed = own.passed + start, *const volts = across + start;
      Lane flow[kBand] = {}, lift[kBand], drawn[kBand] = {};
      for (int64_t col = 0; col < cols; ++col) {
        XBAR_UNROLL
        for (int r = 0; r < kBand; ++r) flow[r] += cell[col * kBand + r] * own.top[col];
      }
      for (int r = 0; r < kBand; ++r) {
        lift[r] = unit_in<Lane>(top_row + r - first_row);
        if (!fresh) flow[r] -= own.drawn[band * kBand + r];
      }
      for (int64_t col = 0; col < cols; ++col) {
        const Lane top = own.top[col];
        [[maybe_unused]] Lane down = own.term[col], total = own.total[col];
        XBAR_UNROLL
        for (int r = 0; r < kBand; ++r) {
          const int64_t j = col * kBand + r;
          const T load = cell[j];
          const Lane before = fresh ? Lane{} : passed[j], rise = top - before;
          lift[r] += word[j] * flow[r];
          flow[r] -= load * rise;
          if constexpr (improves) {
            const Lane now = before + weight * (total - before);
            down += load * lift[r];
            drawn[r] += load * now;
            passed[j] = now;
            total += bit[j] * down;
          } else {
            const Lane here = word_reach[j] * lift[r] - bit_reach[j] * rise;
            if constexpr (step == Step::keep) {
              volts[j] = here;
            } else if (top_row + r >= 0) {
              gradient[(top_row + r) * cols + col] -= Lanes<Lane>::sum(here * volts[j]);
            }
          }
        }
        if constexpr (improves) own.term[col] = down, own.total[col] = total;
      }
      for (int r = 0; r < kBand; ++r) own.drawn[band * kBand + r] = drawn[r];
    }
    for (int64_t col = 0; col < cols; ++col) {
      own.top[col] += weight * (own.total[col] + own.previous[col] - own.top[col]);
    }
  }
};

// Adds to a [rows, cols] `gradient` what as many rows of `upstream` as there are lanes give.
template <class Lane, class T>
XBAR_FUNCTION void differentiate_series(const Series<T>& series, int64_t crossbar, int64_t first_row,
                                        double ratio, const T* upstream, T* gradient, void* memory) {
  const Shape shape = series.shape;
  Lane* const lanes = static_cast<Lane*>(memory);
  const SeriesWork<Lane> work(lanes, shape);
  const SeriesAdjoint<Lane, T> adjoint{series, crossbar, work, lanes + Series<T>::work_size(shape), gradient};

  const double tolerance = sizeof(T) == 4 ? 5e-5 : 5e-9, root = ::sqrt(1 - ratio);
  int passes = 0;
  for (double error = 2 * ratio; !passes || error > tolerance; ++passes) error *= (1 - root) / (1 + root);
  const auto weight = [&](int pass) {
    return T(1 / (1 - ratio * (1 + ::cos(M_PI * (pass + 0.5) / passes)) / 2));
  };

  for (int64_t col = 0; col < shape.cols; ++col) work.top[col] = work.previous[col] = Lane{};
  adjoint.template pass<Step::start>(first_row, 1);
  for (int pass = 0; pass < passes; ++pass) adjoint.template pass<Step::improve>(first_row, weight(pass));
  adjoint.template pass<Step::keep>(first_row, 0);

  const int64_t count = smaller<int64_t>(Lanes<Lane>::width, shape.rows - first_row), no_row = shape.rows;
  for (int64_t col = 0; col < shape.cols; ++col) {
    for (int lane = 0; lane < count; ++lane) {
      Lanes<Lane>::set(work.previous[col], lane, upstream[(first_row + lane) * shape.cols + col]);
    }
    work.top[col] = work.previous[col];
  }
  adjoint.template pass<Step::start>(no_row, weight(0));
  for (int pass = 1; pass < passes; ++pass) adjoint.template pass<Step::improve>(no_row, weight(pass));
  adjoint.template pass<Step::multiply>(no_row, 0);
}

}  // namespace XBAR_TARGET
}  // namespace xbar
