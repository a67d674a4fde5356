// A matrix times blocks of vectors. Each sum runs in row order, whatever the batch and the threads.
#pragma once

#include "block.h"
#include "layer.h"

namespace xbar {
inline namespace XBAR_TARGET {

template <int columns>
XBAR_INLINE void multiply_columns(const float* matrix, int64_t stride, const Block* features, int64_t count,
                                  bool add, Block* sums) {
  Floats sum[columns][kBand];
  XBAR_UNROLL
  for (int c = 0; c < columns; ++c) {
    XBAR_UNROLL
    for (int r = 0; r < kBand; ++r) sum[c][r] = add ? sums[c].row[r] : Floats{};
  }
  for (int64_t k = 0; k < count; ++k) {
    XBAR_UNROLL
    for (int r = 0; r < kBand; ++r) {
      const Floats feature = Lanes<Floats>::in_register(features[k].row[r]);
      XBAR_UNROLL
      for (int c = 0; c < columns; ++c) sum[c][r] += matrix[c * stride + k] * feature;
    }
  }
  XBAR_UNROLL
  for (int c = 0; c < columns; ++c) {
    XBAR_UNROLL
    for (int r = 0; r < kBand; ++r) sums[c].row[r] = sum[c][r];
  }
}

// Sets `sums[c]` to, or `add`s to it, the sum over `count` rows k of  matrix[c * stride + k] * features[k].
XBAR_FUNCTION void multiply(const float* matrix, int64_t stride, int64_t cols, const Block* features,
                            int64_t count, bool add, Block* sums) {
  // Three columns fill 16 registers, and six fill AVX-512's. One alone would wait on its own sums, so four go
  // as two pairs.
  int64_t c = 0;
  for (; kVectorBytes == 64 && (cols - c > 7 || cols - c == 6); c += 6) {
    multiply_columns<6>(matrix + c * stride, stride, features, count, add, sums + c);
  }
  for (; cols - c > 4 || cols - c == 3; c += 3) {
    multiply_columns<3>(matrix + c * stride, stride, features, count, add, sums + c);
  }
  for (; cols - c >= 2; c += 2) {
    multiply_columns<2>(matrix + c * stride, stride, features, count, add, sums + c);
  }
  if (c < cols) multiply_columns<1>(matrix + c * stride, stride, features, count, add, sums + c);
}

// One block of a product's columns, from `first` on. `scratch` holds kMatmulTerms + m blocks.
XBAR_FUNCTION void multiply_block(const Matmul& product, int64_t first, void* scratch) {
  Block *const features = static_cast<Block*>(scratch), *const sums = features + kMatmulTerms;
  const int count = int(smaller<int64_t>(kBlockVectors, product.n - first));
  const auto nowhere = [](int64_t) { return 0; };
  const Places source(first, count, 1, product.right_col, nowhere), target(first, count, 1, 1, nowhere);
  for (int64_t start = 0; start < product.k; start += kMatmulTerms) {
    const int64_t terms = smaller<int64_t>(kMatmulTerms, product.k - start);
    for (int64_t k = 0; k < terms; ++k) {
      source.load(product.right + (start + k) * product.right_row, features[k]);
    }
    multiply(product.left + start, product.left_row, product.m, features, terms, start > 0, sums);
  }
  for (int64_t row = 0; row < product.m; ++row) target.store(product.result + row * product.n, sums[row]);
}

}  // namespace XBAR_TARGET
}  // namespace xbar
