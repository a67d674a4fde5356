// The transfer matrix of ohmic cells on weakly coupled lines, as a series of positive terms.
//
// A word line's current raises the bit lines; that rise lifts every word line, which adds current again.
// A line's response to its cells is two running sums, if each node's voltage is counted in its `reach`:
// the voltage that it has when its line alone is driven with one volt. So a term is one pass over the
// cells. The terms soon fall geometrically, and the rest of the series is extrapolated.
#pragma once

#include "convergence.h"

namespace xbar {
inline namespace XBAR_TARGET {

// Fills a crossbar's factors, and returns a bound on the ratio of its terms. That is 1 if its lines lose too
// much voltage for the series.
template <class T>
XBAR_FUNCTION double prepare_series(const Series<T>& series, int64_t crossbar, double* reach) {
  const Shape shape = series.shape;
  const Wires wires = series.wires;
  const int64_t rows = shape.rows, cols = shape.cols, open = shape.open_rows();
  const T* const conductance = series.conductance + crossbar * rows * cols;
  T *const cell = series.factor(crossbar, kCell), *const word = series.factor(crossbar, kWordOhms);
  T *const bit = series.factor(crossbar, kBitOhms), *const word_reach = series.factor(crossbar, kWordReach);
  T* const bit_reach = series.factor(crossbar, kBitReach);
  for (int64_t k = 0; k < shape.band_cells(); ++k) {
    cell[k] = word[k] = bit[k] = word_reach[k] = bit_reach[k] = 0;
  }

  // Each line starts with one volt at its open end; the volts at its held end then scale it.
  double *const along = reach + (rows + 1) * cols, *const flow = along + cols + 1;
  for (int64_t col = 0; col < cols; ++col) reach[col] = 1, flow[col] = 0;
  for (int64_t row = 0; row < rows; ++row) {
    const double ohms = row + 1 < rows ? wires.r_bit : wires.r_out;
    for (int64_t col = 0, k = row * cols; col < cols; ++col, ++k) {
      flow[col] += conductance[k] * reach[k];
      reach[k + cols] = reach[k] + ohms * flow[col];
    }
  }
  double bit_loss = 1, word_loss = 1;
  for (int64_t col = 0; col < cols; ++col) {
    bit_loss = larger(bit_loss, reach[rows * cols + col]);
    flow[col] = 1 / reach[rows * cols + col];
  }
  for (int64_t row = 0; row < rows; ++row) {
    const T* const line = conductance + row * cols;
    double drawn = 0;
    along[cols] = 1;
    for (int64_t col = cols - 1; col >= 0; --col) {
      drawn += line[col] * along[col + 1];
      along[col] = along[col + 1] + (col ? wires.r_word : wires.r_in) * drawn;
    }
    word_loss = larger(word_loss, along[0]);
    const double per_volt = 1 / along[0], ohms = row + 1 < rows ? wires.r_bit : wires.r_out;
    for (int64_t col = 0; col < cols; ++col) {
      const double own = along[col + 1] * per_volt, before = along[col] * per_volt;
      const double above = reach[row * cols + col] * flow[col],
                   below = reach[(row + 1) * cols + col] * flow[col];
      const double inverse = 1 / (own * before * above * below);
      const int64_t k = shape.at(row + open, col);
      cell[k] = T(line[col] * own * above);
      word[k] = T((col ? wires.r_word : wires.r_in) * above * below * inverse);
      bit[k] = T(ohms * own * before * inverse);
      word_reach[k] = T(own), bit_reach[k] = T(above);
    }
  }
  // The rise is a difference of two sums, which loses the square of the loss in digits.
  const double most_loss = sizeof(T) == 4 ? 4 : 100, ratio = (1 - 1 / word_loss) * (1 - 1 / bit_loss);
  return word_loss < most_loss && bit_loss < most_loss && ratio < 0.2 ? ratio : 1;
}

// One volt in the lane whose number is `lane`, if there is one.
template <class Lane>
XBAR_INLINE Lane unit_in(int64_t lane) {
  using T = typename Lanes<Lane>::Scalar;
  constexpr T numbers[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  const Lane apart = T(lane) - Lanes<Lane>::load(numbers, Lanes<Lane>::width);
  return if_above(apart * apart, T(0.5), Lane{}, 1 - Lane{});
}

template <class Lane>
struct SeriesWork {
  // A bit line's rise at a cell is its `top`, the whole of its second sum, less what was `passed` above it.
  Lane *passed, *drawn;  // per cell, and summed over the cells of each word line
  Lane *term, *total;    // per bit line: this term's amperes, and its second sum so far
  Lane *top, *previous;  // the same two of the term before
  Lane *sum, *once, *estimate;  // the terms so far, then with the rest of one mode and of two

  XBAR_INLINE SeriesWork(Lane* memory, const Shape& shape)
      : passed(memory),
        drawn(passed + shape.plane()),
        term(drawn + shape.padded_rows()),
        total(term + shape.cols),
        top(total + shape.cols),
        previous(top + shape.cols),
        sum(previous + shape.cols),
        once(sum + shape.cols),
        estimate(once + shape.cols) {}
};

// The first term has one volt on one row in each lane, from `first_row` on.
template <bool first, class Lane, class T>
XBAR_FUNCTION void next_term(const Series<T>& series, int64_t crossbar, int64_t first_row,
                             const SeriesWork<Lane> work) {
  const Shape shape = series.shape;
  const int64_t cols = shape.cols;
  for (int64_t col = 0; col < cols; ++col) work.term[col] = work.total[col] = Lane{};
  for (int64_t band = 0; band < shape.bands(); ++band) {
    const int64_t start = band * shape.band_cells();
    const T* const cell = series.factor(crossbar, kCell) + start;
    const T* const word = series.factor(crossbar, kWordOhms) + start;
    const T* const bit = series.factor(crossbar, kBitOhms) + start;
    Lane* const passed = work.passed + start;
    Lane flow[kBand] = {}, lift[kBand] = {}, drawn[kBand] = {};
    if constexpr (first) {
      for (int r = 0; r < kBand; ++r) {
        lift[r] = unit_in<Lane>(band * kBand + r - shape.open_rows() - first_row);
      }
    } else {
      for (int64_t col = 0; col < cols; ++col) {
        XBAR_UNROLL
        for (int r = 0; r < kBand; ++r) flow[r] += cell[col * kBand + r] * work.top[col];
      }
      for (int r = 0; r < kBand; ++r) flow[r] -= work.drawn[band * kBand + r];
    }
    for (int64_t col = 0; col < cols; ++col) {
      Lane down = work.term[col], total = work.total[col];
      XBAR_UNROLL
      for (int r = 0; r < kBand; ++r) {
        const int64_t j = col * kBand + r;
        const T load = cell[j];
        if constexpr (!first) {
          lift[r] += word[j] * flow[r];
          flow[r] -= load * (work.top[col] - passed[j]);
        }
        down += load * lift[r];
        drawn[r] += load * total;
        passed[j] = total;
        total += bit[j] * down;
      }
      work.term[col] = down, work.total[col] = total;
    }
    for (int r = 0; r < kBand; ++r) work.drawn[band * kBand + r] = drawn[r];
  }
}

// Fills as many rows of a transfer matrix as there are lanes. Returns whether they converged.
template <class Lane, class T>
XBAR_FUNCTION bool sum_series(const Series<T>& series, int64_t crossbar, int64_t first_row, void* memory) {
  constexpr int width = Lanes<Lane>::width, most_terms = 24;
  const int64_t rows = series.shape.rows, cols = series.shape.cols;
  const SeriesWork<Lane> work(static_cast<Lane*>(memory), series.shape);
  const int count = int(smaller<int64_t>(width, rows - first_row));
  Monitor<T> monitors[width];
  bool done[width] = {};
  next_term<true>(series, crossbar, first_row, work);
  for (int64_t col = 0; col < cols; ++col) {
    work.sum[col] = work.once[col] = work.estimate[col] = work.term[col];
  }

  for (int terms = 1, running = count; running > 0; ++terms) {
    if (terms == most_terms) return false;
    for (int64_t col = 0; col < cols; ++col) {
      work.top[col] = work.total[col], work.previous[col] = work.term[col];
    }
    next_term<false>(series, crossbar, first_row, work);
    const Lane tiny = T(sizeof(T) == 4 ? 1e-36 : 1e-300) - Lane{};
    Lane now{}, before = tiny, step{}, peak = tiny;
    for (int64_t col = 0; col < cols; ++col) now += work.term[col], before += work.previous[col];
    const Lane ratio = smaller(Lanes<Lane>::abs(now / before), T(0.5) - Lane{}), rest = ratio / (1 - ratio);
    const Lane second = ratio / (9 - ratio);  // the next modes of a uniform line are nine times faster
    for (int64_t col = 0; col < cols; ++col) {
      work.sum[col] += work.term[col];
      const Lane once = work.sum[col] + rest * work.term[col];
      const Lane estimate = once + second * (once - work.once[col]);
      work.once[col] = once;
      step = larger(step, Lanes<Lane>::abs(estimate - work.estimate[col]));
      peak = larger(peak, work.estimate[col] = estimate);
    }
    for (int lane = 0; lane < count; ++lane) {
      // Extrapolation takes the slowest mode away, and the next is several times faster.
      if (done[lane] ||
          monitors[lane].judge(step[lane] / peak[lane], ratio[lane] / 4, most_terms) != Verdict::converged) {
        continue;
      }
      done[lane] = true, --running;
      T* const row = series.matrix + (crossbar * rows + first_row + lane) * cols;
      for (int64_t col = 0; col < cols; ++col) row[col] = work.estimate[col][lane];
    }
  }
  return true;
}

}  // namespace XBAR_TARGET
}  // namespace xbar
