// Takes one block of vectors through one stack of tiles, in the steps of torch_xbar/nn/paths/chain.py.
#pragma once

#include "expansion.h"
#include "normal.h"
#include "one_vector.h"

namespace xbar {
inline namespace XBAR_TARGET {

// Up to so many vectors are quicker one at a time than as a block with idle lanes.
constexpr int kFewVectors = 3;

struct Scratch {
  Block *volts, *across, *features, *currents, *change, *variance, *outputs;

  XBAR_INLINE Scratch(void* memory, const Layer& layer)
      : volts(static_cast<Block*>(memory)),
        across(volts + layer.rows),
        features(across + layer.rows),
        currents(features + 2 * kChunkRows),
        change(currents + layer.cols),
        variance(change + layer.cols),
        outputs(variance + layer.cols) {}
};

XBAR_INLINE void add_noise(const Layer& layer, int64_t tile, int64_t first_vector, const Scratch& work) {
  const int64_t rows = layer.rows, cols = layer.cols;
  for (int64_t start = 0; layer.variances && start < rows; start += kChunkRows) {
    const int64_t count = smaller<int64_t>(kChunkRows, rows - start);
    for (int64_t k = 0; k < count; ++k) work.features[k] = work.volts[start + k] * work.volts[start + k];
    multiply(layer.variances + tile * cols * rows + start, rows, cols, work.features, count, start > 0,
             work.variance);
  }
  Block draws[2];
  for (int64_t col = 0; col < cols; ++col) {
    if (col % 2 == 0) {
      draw_normals(layer.noise_key, uint32_t(first_vector), uint32_t(tile * cols + col), draws);
    }
    const Block variance = layer.output_variance + (layer.variances ? work.variance[col] : Block{});
    work.currents[col] = work.currents[col] + Lanes<Block>::sqrt(variance) * draws[col % 2];
  }
}

// From here on, `Value` is a block of vectors, or `Floats` with one vector in every lane. Plain floats would
// invite the compiler to round them in another way.

template <class Value>
XBAR_INLINE void amplify(const Layer& layer, int64_t tile, Value* currents) {
  const Amplifier* const amplifiers = layer.amplifiers + tile * layer.cols;
  for (int64_t col = 0; col < layer.cols; ++col) {
    currents[col] = amplifiers[col].offset + amplifiers[col].gain * currents[col];
  }
}

// Rounds and clips amperes. NaN passes through.
XBAR_INLINE Floats convert(const Adc& adc, float highest, Floats current, Floats& clipped,
                           Floats& squared_excess) {
  const Floats code = nearest((current - adc.low) / adc.step);
  const Floats kept = smaller(highest - Floats{}, larger(Floats{}, code)), excess = code - kept;
  clipped += if_above(excess * excess, 0, 1 - Floats{}, Floats{});
  squared_excess += excess * excess;
  return kept * adc.step + adc.low;
}

XBAR_INLINE Block convert(const Adc& adc, float highest, Block current, Block& clipped,
                          Block& squared_excess) {
  XBAR_UNROLL
  for (int r = 0; r < kBand; ++r) {
    current.row[r] = convert(adc, highest, current.row[r], clipped.row[r], squared_excess.row[r]);
  }
  return current;
}

// The net amperes of one column of weights, after its ADCs.
template <class Value>
XBAR_INLINE Value read_out(const Layer& layer, int64_t column, int64_t count, int64_t adcs,
                           const Value* lines, const Value& total, Value* findings) {
  const float* const significances = layer.significances;
  Value net{};
  if (!layer.adcs) {
    for (int64_t line = 0; line < count; ++line) net = net + significances[line] * lines[line];
    return net;
  }
  const Adc* adc = layer.adcs + column * adcs;
  for (int64_t first = 0; first < count; first += layer.lines_per_adc, ++adc) {
    Value sensed = lines[first] - layer.decoders[column].reference * total;
    for (int64_t line = first + 1; line < first + layer.lines_per_adc; ++line) {
      sensed = sensed + significances[line] / significances[first] * lines[line];
    }
    sensed = convert(*adc, layer.highest_code, sensed, findings[kClipped], findings[kSquaredExcess]);
    net = net + significances[first] * sensed;
  }
  return net;
}

template <class Value>
XBAR_INLINE Value compensation(const Layer& layer, int64_t column, const Value* volts) {
  Value even{}, odd{};  // two sums, so that neither waits for the other
  int64_t k = layer.compensation_starts[column];
  const int64_t end = layer.compensation_starts[column + 1];
  for (; k + 1 < end; k += 2) {
    even = even + layer.coefficients[k] * volts[layer.compensation_rows[k]];
    odd = odd + layer.coefficients[k + 1] * volts[layer.compensation_rows[k + 1]];
  }
  if (k < end) even = even + layer.coefficients[k] * volts[layer.compensation_rows[k]];
  return even + odd;
}

// Takes a tile's `currents` from its amplifiers to decoding, and adds them to its `used` columns' `outputs`.
template <class Value>
XBAR_INLINE void decode(const Layer& layer, int64_t tile, int64_t used, const Value* volts,
                        const Value& total, Value* currents, Value* outputs, Value* findings) {
  if (layer.amplifiers) amplify(layer, tile, currents);
  const int64_t lines = layer.cols / layer.width, adcs = lines / layer.lines_per_adc;
  for (int64_t w = 0; w < used; ++w) {
    const int64_t column = tile * layer.width + w;
    const Decoder& decoder = layer.decoders[column];
    Value net =
        decoder.constant + read_out(layer, column, lines, adcs, currents + w * lines, total, findings);
    if (layer.compensation_starts) net = net + compensation(layer, column, volts);
    // One product to each sum, so that the compiler has no choice of which to fuse.
    outputs[w] = outputs[w] + decoder.gain * net - decoder.offset * total;
  }
}

// The same as `run_block`, for one vector through ohmic cells with no noise.
XBAR_FUNCTION void run_vector(const Layer& layer, const Batch& batch, int64_t stack, int64_t vector,
                              void* memory) {
  const int64_t rows = layer.rows, cols = layer.cols, used = layer.used_columns(stack);
  const int64_t sample = vector / batch.positions, position = vector % batch.positions;
  const float* const source = batch.volts + sample * batch.sample_stride + batch.position_offsets[position];
  Floats *const volts = static_cast<Floats*>(memory), *const currents = volts + rows,
                *const sums = currents + cols;
  Floats findings[kFindings] = {};
  for (int64_t w = 0; w < used; ++w) sums[w] = Floats{};
  for (int64_t row_block = 0; row_block < layer.row_blocks; ++row_block) {
    const int64_t tile = layer.tile(stack, row_block);
    Floats total{}, power{};
    for (int64_t row = 0; row < rows; ++row) {
      const int64_t input = layer.inputs[tile * rows + row];
      volts[row] = (input >= 0 ? source[batch.input_offsets[input]] : 0) - Floats{};
      total += volts[row], power += volts[row] * volts[row];
    }
    findings[kPower] += power;
    multiply_vector(layer.matrices + tile * cols * rows, rows, cols, volts, currents);
    decode(layer, tile, used, volts, total, currents, sums, findings);
  }
  for (int64_t w = 0; w < used; ++w) {
    const int64_t output = layer.outputs[stack * layer.width + w];
    batch.result[(sample * batch.channels + output) * batch.positions + position] =
        Lanes<Floats>::in_register(batch.shift[output] + batch.per_volt[sample] * sums[w])[0];
  }
  for (int kind = 0; kind < kFindings; ++kind) {
    batch.findings[(kind * layer.stacks() + stack) * batch.vectors() + vector] = findings[kind][0];
  }
}

XBAR_FUNCTION void run_block(const Layer& layer, const Batch& batch, int64_t stack, int64_t first,
                             void* memory) {
  const Scratch work(memory, layer);
  const int64_t rows = layer.rows, cols = layer.cols, *const outputs = layer.outputs + stack * layer.width;
  const int count = int(smaller<int64_t>(kBlockVectors, batch.vectors() - first));
  if (count <= kFewVectors && !layer.table && !layer.is_noisy() && cols >= kLanes) {
    for (int vector = 0; vector < count; ++vector) run_vector(layer, batch, stack, first + vector, memory);
    return;
  }
  const int64_t used = layer.used_columns(stack);
  const Places source(first, count, batch.positions, batch.sample_stride,
                      [&](int64_t position) { return batch.position_offsets[position]; });
  const Places target(first, count, batch.positions, batch.channels * batch.positions,
                      [](int64_t position) { return position; });
  Block findings[kFindings] = {};
  for (int64_t w = 0; w < used; ++w) {
    work.outputs[w] = Block{};
    target.prefetch(batch.result + outputs[w] * batch.positions);
  }

  for (int64_t row_block = 0; row_block < layer.row_blocks; ++row_block) {
    const int64_t tile = layer.tile(stack, row_block);
    Block total{}, power{};
    for (int64_t row = 0; row < rows; ++row) {
      const int64_t input = layer.inputs[tile * rows + row];
      Block volts{};
      if (input >= 0) source.load(batch.volts + batch.input_offsets[input], volts);
      work.volts[row] = volts;
      total = total + volts;
      power = power + volts * volts;
    }
    findings[kPower] = findings[kPower] + power;

    if (layer.table) {
      findings[kSquaredError] = findings[kSquaredError] + expand(layer, tile, work.volts, power, work.across,
                                                                 work.features, work.change, work.currents);
    } else {
      for (int64_t start = 0; start < rows; start += 2 * kChunkRows) {
        multiply(layer.matrices + tile * cols * rows + start, rows, cols, work.volts + start,
                 smaller<int64_t>(2 * kChunkRows, rows - start), start > 0, work.currents);
      }
    }
    if (layer.is_noisy()) add_noise(layer, tile, first, work);
    decode(layer, tile, used, work.volts, total, work.currents, work.outputs, findings);
  }

  Block per_volt;
  Places(first, count, batch.positions, 1, [](int64_t) { return 0; }).load(batch.per_volt, per_volt);
  for (int64_t w = 0; w < used; ++w) {
    target.store(batch.result + outputs[w] * batch.positions,
                 batch.shift[outputs[w]] + per_volt * work.outputs[w]);
  }
  for (int kind = 0; kind < kFindings; ++kind) {
    float* const to = batch.findings + (kind * layer.stacks() + stack) * batch.vectors() + first;
    __builtin_memcpy(to, &findings[kind], count * sizeof(float));
  }
}

}  // namespace XBAR_TARGET
}  // namespace xbar
