// The fast sweep: solve every word line, then every bit line, with factors that never change.
// What a cell conducts beyond its factored slope enters as a current source, evaluated once.
// The unknowns are voltage drops, not potentials, which keeps float32 accurate.
#pragma once

#include "convergence.h"
#include "factors.h"

namespace xbar {
inline namespace XBAR_TARGET {

// `Span` is anything that indexes and offsets like a pointer to lanes.
template <class Span>
struct Workspace {
  Span word, bit;     // per cell: volts lost along the word line, and gained along the bit line
  Span channel;       // per cell: the transistor's volts beyond its linear share
  Span flow, source;  // per cell of one band: amperes along the word line, and injected by the cell
  Span column, column_before;  // amperes down each bit line
  Span drive, row_before;      // per word line: volts applied, amperes drawn
  Span spare;                  // two more lanes per word line

  XBAR_INLINE Workspace(Span memory, const Shape& shape)
      : word(memory),
        bit(word + shape.plane()),
        channel(bit + shape.plane()),
        flow(channel + shape.plane()),
        source(flow + shape.band_cells()),
        column(source + shape.band_cells()),
        column_before(column + shape.cols),
        drive(column_before + shape.cols),
        row_before(drive + shape.padded_rows()),
        spare(row_before + shape.padded_rows()) {}
};

// `first` starts from no drops and reads no state. `relaxed` overshoots each update by `omega`.
enum class Pass { first, plain, relaxed };

// Solves the word lines and eliminates down the bit lines. That leaves the output currents in
// `work.column`; the bit lines' voltages need `substitute`.
template <Pass pass, class Lane, class T, class CellType, class Span>
XBAR_FUNCTION Movement<Lane> eliminate(const Problem<T>& problem, int64_t crossbar, const CellType cell,
                                       const Workspace<Span> work, T omega) {
  constexpr bool first = pass == Pass::first, relaxed = pass == Pass::relaxed;
  const Shape shape = problem.shape;
  const int64_t band_cells = shape.band_cells();
  const T r_wire = T(problem.circuit.r_wire), r_in = T(problem.circuit.r_in);
  const T* const slope = problem.factor(crossbar, kSlope);
  const T* const bend = problem.factor(crossbar, kBend);
  const T* const channel_share = problem.factor(crossbar, kChannelShare);
  const T* const word_pass = problem.factor(crossbar, kWordPass);
  const T* const bit_pass = problem.factor(crossbar, kBitPass);
  Movement<Lane> movement;

  for (int64_t col = 0; col < shape.cols; ++col) work.column[col] = Lane{};
  for (int64_t band = 0; band < shape.bands(); ++band) {
    const int64_t start = band * band_cells;
    Lane drive[kBand], flow[kBand], drop[kBand], undropped_excess[kBand];
    XBAR_UNROLL
    for (int r = 0; r < kBand; ++r) {
      drive[r] = work.drive[band * kBand + r];
      flow[r] = drop[r] = Lane{};
      undropped_excess[r] = first ? cell.excess(drive[r]) : Lane{};
    }

    // Gather the current from each word line's open end toward its driver.
    for (int64_t j = band_cells - kBand; j >= 0; j -= kBand) {
      XBAR_UNROLL
      for (int r = 0; r < kBand; ++r) {
        const int64_t k = start + j + r;
        const Lane bit = first ? Lane{} : work.bit[k];
        const Lane available = first ? drive[r] : drive[r] - bit;
        if constexpr (CellType::linear) {
          flow[r] = word_pass[k] * (flow[r] + slope[k] * available);
        } else {
          const Lane across = first ? available : available - work.word[k];
          Lane source{};
          if constexpr (CellType::gated) {
            const Lane share = splat<Lane>(channel_share[k]);
            const Lane channel = first ? share * across : share * across + work.channel[k];
            if constexpr (CellType::bends) {
              source = bend[k] * (first ? undropped_excess[r] : cell.excess(across - channel));
            }
            const Lane mismatch = source + cell.on * channel - cell.channel.current(channel, bit);
            source -= share * mismatch;
            work.channel[k] = (mismatch - share * mismatch) * cell.on_ohms;
          } else {
            source = bend[k] * (first ? undropped_excess[r] : cell.excess(across));
          }
          work.source[j + r] = source;
          flow[r] = word_pass[k] * (flow[r] + (slope[k] * available + source));
        }
        work.flow[j + r] = flow[r];
      }
    }
    XBAR_UNROLL
    for (int r = 0; r < kBand; ++r) {
      movement.add_row(first ? Lane{} : work.row_before[band * kBand + r], flow[r]);
      work.row_before[band * kBand + r] = flow[r];
    }

    // Walk back out, adding up the drop, and hand each cell's current to its bit line.
    const T r_below_band = band + 1 < shape.bands() ? r_wire : T(problem.circuit.r_out);
    T r_before = r_in;
    for (int64_t col = 0; col < shape.cols; ++col, r_before = r_wire) {
      Lane down = work.column[col];
      XBAR_UNROLL
      for (int r = 0; r < kBand; ++r) {
        const int64_t j = col * kBand + r, k = start + j;
        drop[r] = word_pass[k] * drop[r] + r_before * work.flow[j];
        const Lane word = relaxed ? work.word[k] + omega * (drop[r] - work.word[k]) : drop[r];
        if (!CellType::linear || pass != Pass::plain) work.word[k] = word;
        if constexpr (CellType::linear) down = bit_pass[k] * (down + slope[k] * (drive[r] - word));
        else down = bit_pass[k] * (down + (slope[k] * (drive[r] - word) + work.source[j]));
        Lane rise = (r + 1 < kBand ? r_wire : r_below_band) * down;
        if constexpr (relaxed) {
          // Blending the increments blends their sums, so the old voltages need no second copy.
          const Lane below = work.bit[r + 1 < kBand ? k + 1 : k + band_cells - r];
          const Lane before = work.bit[k] - bit_pass[k] * below;
          rise = before + omega * (rise - before);
        }
        work.bit[k] = rise;
      }
      work.column[col] = down;
    }
  }
  for (int64_t col = 0; col < shape.cols; ++col) {
    movement.add_column(first ? Lane{} : work.column_before[col], work.column[col]);
    work.column_before[col] = work.column[col];
  }
  return movement;
}

// Turns the increments that `eliminate` left in `work.bit` into voltages, from ground upward.
template <class Lane, class T, class Span>
XBAR_FUNCTION void substitute(const Problem<T>& problem, int64_t crossbar, const Span bit) {
  const int64_t band_cells = problem.shape.band_cells(), cells = problem.shape.bands() * band_cells;
  const T* const bit_pass = problem.factor(crossbar, kBitPass);
  for (int64_t j = 0; j < band_cells; j += kBand) bit[cells + j] = Lane{};
  for (int64_t k = cells - kBand; k >= 0; k -= kBand) {
    Lane below = bit[k + band_cells];
    XBAR_UNROLL
    for (int r = kBand - 1; r >= 0; --r) bit[k + r] = below = bit[k + r] + bit_pass[k + r] * below;
  }
}

}  // namespace XBAR_TARGET
}  // namespace xbar
