// One layer's whole chain, from its input volts to its outputs. Plain data; schema.cpp gives the shapes.
#pragma once

#include "../solver/problem.h"

namespace xbar {

// Keep these equal to those in torch_xbar/circuit/solver/expansion.py.
constexpr int kTableSteps = 128, kTableWidth = 4, kSymptoms = 9;
constexpr int kTableSize = (2 * kTableSteps + 1) * kTableWidth;  // for each pair of curves
enum Term : int { kLinear, kSlopeChange, kFirstCurve };

// Word lines whose features are multiplied at once, so that they stay in the first-level cache.
constexpr int kChunkRows = 64;

struct MeanLineRow {
  float inflow, reach, ohms, weight, cosine, sine;
};

struct Decoder {
  float gain, offset, constant, reference;
};

struct Amplifier {
  float gain, offset;
};

struct Adc {
  float low, step;
};

struct Layer {
  int64_t groups, row_blocks, col_blocks, rows, cols, width;
  const int64_t *inputs, *outputs;
  const float *matrices, *significances;
  const Decoder* decoders;

  const int64_t* compensation_starts;  // this and each pointer that begins a group below may be null
  const int32_t* compensation_rows;
  const float* coefficients;

  const float* variances;
  float output_variance;
  uint64_t noise_key;

  const Amplifier* amplifiers;

  const Adc* adcs;
  int64_t lines_per_adc;
  float highest_code;

  const float *table, *lifts, *error_weights;
  const MeanLineRow* mean_lines;
  float table_limit;
  int64_t curve_pairs;

  // The tiles of one group and column block add up to the same outputs.
  XBAR_INLINE int64_t stacks() const { return groups * col_blocks; }
  XBAR_INLINE int64_t tile(int64_t stack, int64_t row_block) const {
    return (stack / col_blocks * row_blocks + row_block) * col_blocks + stack % col_blocks;
  }
  XBAR_INLINE int64_t used_columns(int64_t stack) const {
    int64_t count = 0;
    while (count < width && outputs[stack * width + count] >= 0) ++count;
    return count;
  }
  XBAR_INLINE bool is_noisy() const { return variances || output_variance > 0; }
  XBAR_INLINE int64_t terms() const { return table ? kFirstCurve + 2 * curve_pairs : 1; }
  // Blocks of scratch memory for one thread; see Scratch.
  XBAR_INLINE int64_t scratch_size() const { return 2 * rows + 2 * kChunkRows + 3 * cols + width; }
};

// What is known of each vector in each stack, once it has run.
enum Finding : int { kPower, kSquaredError, kClipped, kSquaredExcess, kFindings };

struct Batch {
  int64_t samples, positions, channels, sample_stride;
  const float* volts;
  const int64_t *input_offsets, *position_offsets;
  const float *per_volt, *shift;
  float *result, *findings;

  XBAR_INLINE int64_t vectors() const { return samples * positions; }
};

// A plain product of [m, k] and [k, n] matrices, with their strides. `result` is contiguous.
struct Matmul {
  const float *left, *right;
  float* result;
  int64_t m, n, k, left_row, right_row, right_col;
};

constexpr int kMatmulRows = 576, kMatmulTerms = 128;

}  // namespace xbar
