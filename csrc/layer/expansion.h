// The currents of nonlinear cells from a few products. torch_xbar/circuit/solver/expansion.py is its
// reference.
#pragma once

#include "layer.h"
#include "product.h"

namespace xbar {
inline namespace XBAR_TARGET {

// Sums over a tile's rows. x is a row's volts less the bit lines' rise, and g the slope of its remainder.
struct RowSums {
  Floats g{}, gg{}, gx{}, ggx{}, own{}, cosine{}, sine{}, largest{};
};

// Leaves each row's x in `across`, and the weighted mean of x times the rise in `lifted`.
// Returns the mean bit line's current.
XBAR_INLINE Block solve_mean_line(const MeanLineRow* line, int64_t rows, const Block* volts, Block* across,
                                  Block& lifted) {
  Block gathered{}, rise{};
  for (int64_t row = 0; row < rows; ++row) across[row] = gathered = gathered + line[row].inflow * volts[row];
  for (int64_t row = rows - 1; row >= 0; --row) {
    rise = rise + line[row].ohms * across[row];
    const Block own = line[row].reach * rise, x = volts[row] - own;
    across[row] = x;
    lifted = lifted + line[row].weight * own * x;
  }
  return gathered;
}

// Looks a pair of curves up for one lane group of `count` rows. `first` and `second` get their currents.
XBAR_FUNCTION void evaluate_curves(const Layer& layer, int64_t pair, const MeanLineRow* line, int64_t count,
                                   int r, const Block* across, Block* first, Block* second, RowSums& total) {
  const float per_volt = kTableSteps * kTableSteps / layer.table_limit;
  const float* const table = layer.table + pair * kTableSize;
  Ints index[kChunkRows];
  Floats fraction[kChunkRows];
  for (int64_t k = 0; k < count; ++k) {
    const Floats x = across[k].row[r];
    // In this order NaN takes the table's end too.
    const Floats root =
        smaller(Lanes<Floats>::sqrt(per_volt * Lanes<Floats>::abs(x)), kTableSteps - .001f - Floats{});
    const Floats place = float(kTableSteps) + if_above(x, 0, root, -root);
    const Ints below = __builtin_convertvector(place, Ints);
    fraction[k] = place - __builtin_convertvector(below, Floats);
    index[k] = below * kTableWidth;
  }
  RowSums sums = total;
  for (int64_t k = 0; k < count; ++k) {
    Floats low[3], high[3];
    look_up(table, index[k], low);
    look_up(table + kTableWidth, index[k], high);
    const auto value = [&](int column) { return low[column] + fraction[k] * (high[column] - low[column]); };
    const Floats x = across[k].row[r], g = value(2), weighted = line[k].weight * g, gx = g * x;
    first[k].row[r] = x * value(0);
    second[k].row[r] = x * value(1);
    sums.g += weighted;
    sums.gg += weighted * g;
    sums.gx += weighted * x;
    sums.ggx += weighted * gx;
    sums.own += gx * gx;
    sums.cosine += line[k].cosine * g;
    sums.sine += line[k].sine * g;
    sums.largest = larger(sums.largest, Lanes<Floats>::abs(x));
  }
  total = sums;
}

// Fills `currents`, and returns each vector's estimated squared error. `power` is its sum of squared volts.
// `across` holds a block for each row, `features` two chunks, and `change` a block for each column.
XBAR_FUNCTION Block expand(const Layer& layer, int64_t tile, const Block* volts, const Block& power,
                           Block* across, Block* features, Block* change, Block* currents) {
  const int64_t rows = layer.rows, cols = layer.cols;
  const MeanLineRow* const line = layer.mean_lines + tile * rows;
  Block lifted{};
  const Block mean = solve_mean_line(line, rows, volts, across, lifted);
  Block *const first = features, *const second = features + kChunkRows;
  RowSums sums[kBand];
  for (int64_t start = 0; start < rows; start += kChunkRows) {
    const int64_t count = smaller<int64_t>(kChunkRows, rows - start);
    const auto matrix = [&](int64_t term) {
      return layer.matrices + (tile * layer.terms() + term) * cols * rows + start;
    };
    multiply(matrix(kLinear), rows, cols, volts + start, count, start > 0, currents);
    multiply(matrix(kSlopeChange), rows, cols, volts + start, count, start > 0, change);
    // Only the first pair has a slope, so the others add nothing to the sums.
    for (int64_t pair = 0; pair < layer.curve_pairs; ++pair) {
      for (int r = 0; r < kBand; ++r) {
        evaluate_curves(layer, pair, line + start, count, r, across + start, first, second, sums[r]);
      }
      multiply(matrix(kFirstCurve + 2 * pair), rows, cols, first, count, true, currents);
      multiply(matrix(kFirstCurve + 2 * pair + 1), rows, cols, second, count, true, currents);
    }
  }

  Block slope, error{};
  for (int r = 0; r < kBand; ++r) {
    const RowSums& sum = sums[r];
    const Floats p = power.row[r], load = mean.row[r] * mean.row[r], square = sum.g * sum.g;
    const Floats symptoms[kSymptoms] = {p,
                                        p * Lanes<Floats>::abs(sum.gg - square),
                                        p * square,
                                        sum.own,
                                        load,
                                        load * load,
                                        sum.gx * sum.gx,
                                        sum.ggx * sum.ggx,
                                        p * (sum.cosine * sum.cosine + sum.sine * sum.sine)};
    for (int s = 0; s < kSymptoms; ++s) {
      error.row[r] += layer.error_weights[tile * kSymptoms + s] * symptoms[s];
    }
    error.row[r] = if_above(sum.largest, layer.table_limit, INFINITY - Floats{}, error.row[r]);
    slope.row[r] = sum.g;
  }
  for (int64_t col = 0; col < cols; ++col) {
    currents[col] = currents[col] + slope * change[col] + layer.lifts[tile * cols + col] * lifted;
  }
  return error;
}

}  // namespace XBAR_TARGET
}  // namespace xbar
