// What the wires take from ohmic cells with one volt on every word line, so that amperes equal siemens.
#pragma once

#include "../solver/lanes.h"
#include "kernel.h"

namespace xbar {
inline namespace XBAR_TARGET {

// The volts that both wires take from a cell are  of_row + of_column - spared,  where `spared` is what the
// wires beyond the cell would have taken.
struct Drops {
  double *spared, *of_row, *of_column, *flow;

  // Several word lines at once, since each one's sums wait on themselves.
  template <int count>
  XBAR_INLINE void add_word_lines(const Window& window, const double* currents, int64_t first) const {
    double drawn[count] = {}, beyond[count] = {};
    for (int64_t col = window.cols - 1; col >= 0; --col) {
      XBAR_UNROLL
      for (int r = 0; r < count; ++r) {
        const int64_t k = (first + r) * window.cols + col;
        spared[k] = beyond[r] += drawn[r];
        drawn[r] += currents[k];
      }
    }
    for (int r = 0; r < count; ++r) {
      of_row[first + r] = window.wires.r_in * drawn[r] + window.wires.r_word * beyond[r];
    }
  }

  XBAR_FUNCTION void of(const Window& window, const double* currents) const {
    const int64_t rows = window.rows, cols = window.cols;
    const Wires wires = window.wires;
    for (int64_t col = 0; col < cols; ++col) flow[col] = of_column[col] = 0;
    for (int64_t row = 0, summed = 0; row < rows; ++row) {
      if (row == summed && row + kBand <= rows) add_word_lines<kBand>(window, currents, row), summed += kBand;
      else if (row == summed) add_word_lines<1>(window, currents, summed++);
      for (int64_t col = 0, k = row * cols; col < cols; ++col, ++k) {
        of_column[col] += wires.r_bit * flow[col];
        spared[k] = wires.r_word * spared[k] + of_column[col];
        flow[col] += currents[k];
      }
    }
    for (int64_t col = 0; col < cols; ++col) of_column[col] += wires.r_out * flow[col];
  }
};

// One row's step of `widest_window`. It narrows each column's `room`, and notes how far fixed cells moved.
XBAR_INLINE void weigh_row(int64_t cols, double top, double damping, double of_row,
                           const double* __restrict of_column, const double* __restrict spared,
                           const double* __restrict fixed, const double* __restrict per_volt,
                           const double* __restrict currents, double* __restrict drawn,
                           double* __restrict room, double* __restrict moved) {
  for (int64_t col = 0; col < cols; ++col) {
    const double across = 1 - (of_row + of_column[col] - spared[col]);
    const double slack = (top * across - currents[col]) * per_volt[col];  // NaN for a fixed cell
    room[col] = smaller(slack, room[col]);
    const double correction = larger(fixed[col], 0.0) * across - drawn[col];
    moved[col] = larger(moved[col], __builtin_fabs(correction));
    drawn[col] += damping * correction;
  }
}

// Leaves the spans at zero if they do not settle.
XBAR_FUNCTION void widest_window(const Window& window, const double* unit, const double* fixed, double* span,
                                 double* slopes, double* across, double* scratch) {
  constexpr int most_steps = 500;
  constexpr double tolerance = 1e-6;
  const int64_t rows = window.rows, cols = window.cols, cells = rows * cols, lines = window.lines;
  const double bottom = window.bottom, top = window.top;
  double *const currents = scratch, *const drawn = currents + cells, *const per_volt = drawn + cells;
  double *const free_unit = per_volt + cells, *const own_span = free_unit + cells;
  double *const room = own_span + cols, *const moved = room + cols, *const flow = moved + cols;
  const Drops drops{across, flow + 2 * cols, flow + cols, flow};
  const auto each_drop = [&](const auto& use) {
    for (int64_t row = 0; row < rows; ++row) {
      const double of_row = drops.of_row[row];
      for (int64_t col = 0, k = row * cols; col < cols; ++col, ++k) {
        use(k, col, of_row + drops.of_column[col] - drops.spared[k]);
      }
    }
  };

  // Fixed cells draw less as the drop grows, and that feedback overshoots unless it is damped.
  for (int64_t k = 0; k < cells; ++k) {
    const double place = unit[k];
    currents[k] = larger(fixed[k], 0.0), free_unit[k] = fixed[k] >= 0 ? 0 : place, drawn[k] = 0;
  }
  drops.of(window, currents);
  for (int64_t col = 0; col < cols; ++col) moved[col] = 0, own_span[col] = top - bottom;
  each_drop([&](int64_t, int64_t col, double drop) { moved[col] = larger(moved[col], drop); });
  double deepest = 0;
  for (int64_t col = 0; col < cols; ++col) deepest = larger(deepest, moved[col]);
  const double damping = 2 / (2 + deepest);

  drops.of(window, free_unit);
  each_drop([&](int64_t k, int64_t, double drop) { per_volt[k] = larger(top * drop + free_unit[k], 1e-12); });
  for (int64_t k = 0; k < cells; ++k) per_volt[k] = (fixed[k] >= 0 ? __builtin_nan("") : 1) / per_volt[k];

  for (int step = 0; step < most_steps; ++step) {
    for (int64_t row = 0; row < rows; ++row) {
      for (int64_t col = 0, k = row * cols; col < cols; ++col, ++k) {
        currents[k] = (fixed[k] >= 0 ? 0 : bottom) + free_unit[k] * own_span[col] + drawn[k];
      }
    }
    drops.of(window, currents);
    for (int64_t col = 0; col < cols; ++col) room[col] = INFINITY, moved[col] = 0;
    for (int64_t row = 0, k = 0; row < rows; ++row, k += cols) {
      weigh_row(cols, top, damping, drops.of_row[row], drops.of_column, drops.spared + k, fixed + k,
                per_volt + k, currents + k, drawn + k, room, moved);
    }
    double change = 0;
    for (int64_t first = 0, together = window.by_column ? lines : cols; first < cols; first += together) {
      double least = INFINITY;
      for (int64_t col = first; col < first + together; ++col) {
        least = smaller(least, room[col]), change = larger(change, moved[col]);
      }
      const double before = own_span[first], allowed = smaller(larger(before + least, 0.0), top - bottom);
      change = larger(change, __builtin_fabs(allowed - before));
      for (int64_t col = first; col < first + together; ++col) {
        own_span[col] = allowed, span[col / lines] = before;
      }
    }
    if (change < tolerance * top) {
      each_drop([&](int64_t k, int64_t, double drop) { across[k] = larger(1 - drop, 1e-12); });
      for (int64_t k = 0; k < cells; ++k) {
        const double wanted = currents[k];
        slopes[k] = (fixed[k] >= 0 ? 0 : wanted) / across[k];
      }
      return;
    }
  }
  for (int64_t column = 0; column < cols / lines; ++column) span[column] = 0;
}

// With the other lines grounded, each line is a ladder that brings a share of its drive to each cell. What
// the two lines lose, they also pass on to each other through all the other cells, and that is the `leak`.
// `scratch` holds a number for each column.
XBAR_FUNCTION void estimate_transfer(int64_t rows, int64_t cols, Wires wires, const double* cells,
                                     double* share, double* leak, double* scratch) {
  double *const word = share, *const bit = leak;
  for (int64_t first = 0; first < rows; first += 2 * kBand) {
    const int count = int(smaller<int64_t>(2 * kBand, rows - first));
    double onward[2 * kBand] = {}, left[2 * kBand];
    for (int64_t col = cols - 1; col >= 0; --col) {
      for (int r = 0; r < count; ++r) {
        const int64_t k = (first + r) * cols + col;
        onward[r] += cells[k];
        onward[r] *= word[k] = 1 / (1 + (col ? wires.r_word : wires.r_in) * onward[r]);
      }
    }
    for (double& each : left) each = 1;
    for (int64_t col = 0; col < cols; ++col) {
      for (int r = 0; r < count; ++r)
        word[(first + r) * cols + col] = left[r] *= word[(first + r) * cols + col];
    }
  }
  double* const onward = scratch;
  for (int64_t col = 0; col < cols; ++col) onward[col] = 0;
  for (int64_t row = 0; row < rows; ++row) {
    const double ohms = row + 1 < rows ? wires.r_bit : wires.r_out;
    for (int64_t col = 0, k = row * cols; col < cols; ++col, ++k) {
      const double load = onward[col] + cells[k];
      onward[col] = load * (bit[k] = 1 / (1 + ohms * load));
    }
  }
  for (int64_t row = rows - 2; row >= 0; --row) {
    for (int64_t k = row * cols; k < (row + 1) * cols; ++k) bit[k] *= bit[k + cols];
  }
  double mean = 0;
  for (int64_t col = 0; col < cols; ++col) scratch[col] = 0;
  for (int64_t k = 0; k < rows * cols; k += cols) {
    for (int64_t col = 0; col < cols; ++col) scratch[col] += cells[k + col] * word[k + col] * bit[k + col];
  }
  for (int64_t col = 0; col < cols; ++col) mean += scratch[col] / double(rows * cols);
  for (int64_t k = 0; k < rows * cols; ++k) {
    const double along = word[k], down = bit[k];
    share[k] = along * down, leak[k] = mean * (1 - along) * (1 - down);
  }
}

// The cells that give each `net` with the least current, if the wires let `attenuation` through.
XBAR_INLINE void cells_for(const Aim& aim, const double* net, const double* fixed, const double* attenuation,
                           double* __restrict slopes) {
  const double bottom = aim.bottom, top = aim.top;
  const auto within = [=](int64_t k, double wanted) {
    const double held = fixed[k], free = smaller(larger(wanted / attenuation[k], bottom), top);
    return held == held ? held : free;
  };
  if (aim.lines == 1) {
    for (int64_t k = 0; k < aim.rows * aim.cols; ++k) slopes[k] = within(k, net[k]);
    return;
  }
  for (int64_t k = 0; k < aim.rows * aim.cols / 2; ++k) {
    const double raising = within(2 * k, net[k] + within(2 * k + 1, 0) * attenuation[2 * k + 1]);
    slopes[2 * k] = raising;
    slopes[2 * k + 1] = within(2 * k + 1, raising * attenuation[2 * k] - net[k]);
  }
}

XBAR_FUNCTION void aim_cells(const Aim& aim, const double* net, const double* fixed, const double* misjudged,
                             double* slopes, double* attenuation, double* scratch) {
  const int64_t cells = aim.rows * aim.cols;
  double *const share = scratch, *const leak = share + cells;
  cells_for(aim, net, fixed, attenuation, slopes);
  for (int64_t round = 0; round < aim.rounds; ++round) {
    estimate_transfer(aim.rows, aim.cols, aim.wires, slopes, share, leak, leak + cells);
    for (int64_t k = 0; k < cells; ++k) {
      const double passed = larger(share[k] + (leak[k] + misjudged[k]) / slopes[k], 1e-12);
      attenuation[k] = slopes[k] > 0 ? passed : 1;
    }
    cells_for(aim, net, fixed, attenuation, slopes);
  }
}

}  // namespace XBAR_TARGET
}  // namespace xbar
