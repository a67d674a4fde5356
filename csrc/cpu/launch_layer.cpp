// The operator torch_xbar::run_layer: checks its arguments, and spreads the blocks over torch's threads.
#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <algorithm>
#include <optional>

#include "../arguments.h"
#include "kernel.h"
#include "tasks.h"

namespace xbar {
namespace {

using torch::stable::Tensor;
using Optional = std::optional<Tensor>;

// Returns the greatest of them.
template <class Index>
int64_t check_range(const Index* indices, int64_t count, int64_t low, int64_t end, const char* name) {
  Index least = Index(low), most = Index(low);
  for (int64_t k = 0; k < count; ++k) least = std::min(least, indices[k]), most = std::max(most, indices[k]);
  STD_TORCH_CHECK(count == 0 || (least >= low && most < end), name, " point outside their tensor");
  return most;
}

void run(const Layer& layer, const Batch& batch, const Tensor& like) {
  const Kernels kernels = choose_kernels();
  const int64_t blocks = (batch.vectors() + kernels.block_vectors - 1) / kernels.block_vectors;
  for_each_task(layer.stacks() * blocks, layer.scratch_size() * kernels.block_vectors * sizeof(float), like,
                [&](int64_t task, void* scratch) {
                  kernels.run_block(layer, batch, task / blocks, task % blocks * kernels.block_vectors,
                                    scratch);
                });
}

Tensor run_layer(Tensor result, Tensor volts, int64_t sample_stride, Tensor input_offsets,
                 Tensor position_offsets, Tensor per_volt, Tensor shift, int64_t noise_key, Tensor inputs,
                 Tensor outputs, Tensor matrices, Tensor significances, Tensor decoders,
                 Optional compensation_starts, Optional compensation_rows, Optional coefficients,
                 Optional variances, Optional amplifiers, double output_variance, Optional adcs,
                 int64_t lines_per_adc, double highest_code, Optional table, double table_limit,
                 Optional mean_lines, Optional lifts, Optional error_weights, bool checked) {
  STD_TORCH_CHECK(result.dim() == 3 && inputs.dim() == 4 && outputs.dim() == 3 && inputs.numel() > 0 &&
                      outputs.numel() > 0 && significances.numel() > 0,
                  "result, inputs or outputs has the wrong shape");
  STD_TORCH_CHECK(!compensation_starts == !compensation_rows && !compensation_starts == !coefficients &&
                      !table == !mean_lines && !table == !lifts && !table == !error_weights,
                  "compensation and the expansion each need all of their tensors");
  STD_TORCH_CHECK(lines_per_adc > 0 && significances.numel() % lines_per_adc == 0,
                  "lines_per_adc must divide a weight's bit lines");
  Layer layer{};
  layer.groups = inputs.size(0), layer.row_blocks = inputs.size(1), layer.col_blocks = inputs.size(2);
  layer.rows = inputs.size(3), layer.width = outputs.size(2);
  layer.cols = layer.width * significances.numel();
  const int64_t tiles = layer.stacks() * layer.row_blocks, cells = tiles * layer.rows * layer.cols;
  const int64_t columns = tiles * layer.width, terms = coefficients ? coefficients->numel() : 0;
  layer.inputs = XBAR_ITEMS(int64_t, inputs, tiles * layer.rows);
  layer.outputs = XBAR_ITEMS(int64_t, outputs, layer.stacks() * layer.width);
  layer.significances = XBAR_ITEMS(float, significances, significances.numel());
  layer.decoders = XBAR_ITEMS(Decoder, decoders, columns);
  layer.compensation_starts = XBAR_ITEMS(int64_t, compensation_starts, columns + 1);
  layer.compensation_rows = XBAR_ITEMS(int32_t, compensation_rows, terms);
  layer.coefficients = XBAR_ITEMS(float, coefficients, terms);
  layer.variances = XBAR_ITEMS(float, variances, cells);
  layer.output_variance = float(output_variance), layer.noise_key = uint64_t(noise_key);
  layer.amplifiers = XBAR_ITEMS(Amplifier, amplifiers, tiles * layer.cols);
  layer.adcs = XBAR_ITEMS(Adc, adcs, tiles * layer.cols / lines_per_adc);
  layer.lines_per_adc = lines_per_adc, layer.highest_code = float(highest_code);
  layer.curve_pairs = table ? std::max<int64_t>(table->numel() / kTableSize, 1) : 0;
  layer.table = XBAR_ITEMS(float, table, layer.curve_pairs * kTableSize);
  layer.table_limit = float(table_limit);
  layer.mean_lines = XBAR_ITEMS(MeanLineRow, mean_lines, tiles * layer.rows);
  layer.lifts = XBAR_ITEMS(float, lifts, tiles * layer.cols);
  layer.error_weights = XBAR_ITEMS(float, error_weights, tiles * kSymptoms);
  layer.matrices = XBAR_ITEMS(float, matrices, cells * layer.terms());

  Batch batch{};
  batch.samples = result.size(0), batch.channels = result.size(1), batch.positions = result.size(2);
  batch.sample_stride = sample_stride;
  batch.volts = XBAR_ITEMS(float, volts, volts.numel());
  batch.input_offsets = XBAR_ITEMS(int64_t, input_offsets, input_offsets.numel());
  batch.position_offsets = XBAR_ITEMS(int64_t, position_offsets, batch.positions);
  batch.per_volt = XBAR_ITEMS(float, per_volt, batch.samples);
  batch.shift = XBAR_ITEMS(float, shift, batch.channels);
  batch.result = const_cast<float*>(XBAR_ITEMS(float, result, result.numel()));

  Tensor findings = torch::stable::new_empty(volts, {kFindings, layer.stacks(), batch.vectors()});
  if (batch.vectors() == 0) return findings;
  batch.findings = static_cast<float*>(findings.mutable_data_ptr());
  if (!checked) {  // for one vector, this would take half as long as the work
    check_range(layer.inputs, tiles * layer.rows, -1, input_offsets.numel(), "inputs");
    check_range(layer.outputs, outputs.numel(), -1, batch.channels, "outputs");
  }
  if (coefficients && !checked) {
    check_range(layer.compensation_starts, columns + 1, 0, terms + 1, "compensation_starts");
    check_range(layer.compensation_rows, terms, 0, layer.rows, "compensation_rows");
  }
  STD_TORCH_CHECK(sample_stride >= 0, "sample_stride must not be negative");
  int64_t room = volts.numel() - (batch.samples - 1) * sample_stride;
  room -= check_range(batch.position_offsets, batch.positions, 0, room, "position_offsets");
  check_range(batch.input_offsets, input_offsets.numel(), 0, room, "input_offsets");
  run(layer, batch, volts);
  return findings;
}

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(torch_xbar, CPU, m) { m.impl("run_layer", TORCH_BOX(&run_layer)); }

}  // namespace xbar
