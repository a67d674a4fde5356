// The CPU kernel. Each kernel_<instruction set>.cpp compiles it under its own name and flags.
#pragma once

#include "kernel.h"
#include "simd.h"
// The lane types must be complete before the algorithms that use them.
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

template <class T>
Kernel<T> XBAR_KERNEL() {
  return {Lanes<Simd<T>>::width, solve_simd<T>};
}

template Kernel<float> XBAR_KERNEL<float>();
template Kernel<double> XBAR_KERNEL<double>();

}  // namespace xbar
