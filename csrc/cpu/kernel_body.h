// The CPU kernels. Each kernel_<instruction set>.cpp compiles them under its own name and flags.
#pragma once

#include "kernel.h"
#include "simd.h"
// The lane types must be complete before the algorithms that use them.
#include "../layer/run.h"
#include "../solver/series.h"
#include "../solver/solve.h"

namespace xbar {
inline namespace XBAR_TARGET {

template <class T>
bool solve_simd(const Problem<T>& problem, int64_t crossbar, int64_t first_vector, void* workspace,
                Stop& stop) {
  bool converged = false;
  with_cell<T>(problem.circuit, [&](const auto& cell) {
    converged = solve_vectors<Simd<T>>(problem, crossbar, first_vector, cell,
                                       static_cast<Simd<T>*>(workspace), static_cast<T*>(workspace), stop);
  });
  return converged;
}

}  // namespace XBAR_TARGET

#define XBAR_QUOTED(name) #name
#define XBAR_NAME(name) XBAR_QUOTED(name)

Kernels XBAR_KERNELS() {
  return {XBAR_NAME(XBAR_TARGET),
          {Lanes<Floats>::width, solve_simd<float>, prepare_series<float>, sum_series<Floats, float>},
          {Lanes<Doubles>::width, solve_simd<double>, prepare_series<double>, sum_series<Doubles, double>},
          kBlockVectors,
          run_block,
          multiply_block};
}

}  // namespace xbar
