// The operator torch_xbar::matmul.
#include <torch/csrc/stable/library.h>

#include "kernel.h"
#include "tasks.h"

namespace xbar {
namespace {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;

Tensor matmul(Tensor left, Tensor right) {
  STD_TORCH_CHECK(left.dim() == 3 && right.dim() == 3 && left.size(0) == right.size(0) &&
                      left.size(2) == right.size(1) && left.size(2) > 0,
                  "left must be [groups, m, k] and right [groups, k, n]");
  STD_TORCH_CHECK(left.scalar_type() == ScalarType::Float && right.scalar_type() == ScalarType::Float &&
                      right.is_cpu() && (left.stride(2) == 1 || left.size(2) == 1),
                  "both must be float32 on the CPU, and the rows of left contiguous");
  const int64_t groups = left.size(0), m = left.size(1), n = right.size(2);
  Tensor result = torch::stable::new_empty(left, {groups, m, n});
  if (result.numel() == 0) return result;

  const Kernels kernels = choose_kernels();
  const int64_t blocks = (n + kernels.block_vectors - 1) / kernels.block_vectors;
  // Each task copies its columns of `right`, so rows are split only as far as the threads need.
  const int64_t wanted = (2 * int64_t(torch::stable::get_num_threads()) - 1) / (groups * blocks) + 1;
  const int64_t rows = std::clamp<int64_t>((m + wanted - 1) / wanted, 1, kMatmulRows),
                bands = (m + rows - 1) / rows;
  float* const out = static_cast<float*>(result.mutable_data_ptr());
  const auto *a = static_cast<const float*>(left.const_data_ptr()),
             *b = static_cast<const float*>(right.const_data_ptr());
  const int64_t a_group = left.stride(0), b_group = right.stride(0);
  const Matmul all{a, b, out, m, n, left.size(2), left.stride(1), right.stride(1), right.stride(2)};
  for_each_task(groups * bands * blocks, (rows + kMatmulTerms) * kernels.block_vectors * sizeof(float), left,
                [&](int64_t task, void* scratch) {
                  const int64_t group = task / blocks / bands, top = task / blocks % bands * rows;
                  Matmul band = all;
                  band.left += group * a_group + top * all.left_row;
                  band.right += group * b_group;
                  band.result += (group * m + top) * n;
                  band.m = std::min(rows, m - top);
                  kernels.multiply_block(band, task % blocks * kernels.block_vectors, scratch);
                });
  return result;
}

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(torch_xbar, CPU, m) { m.impl("matmul", TORCH_BOX(&matmul)); }

}  // namespace xbar
