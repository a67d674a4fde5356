// The operators torch_xbar::transfer and transfer_adjoint.
#include "../operator.h"
#include "kernel.h"
#include "tasks.h"

namespace xbar {
namespace {

using Solved = std::tuple<Tensor, Tensor>;

// Crossbars with their factors filled in. One whose ratio is 1 does not suit the series.
template <class T>
struct Prepared {
  Shape shape;
  int64_t crossbars, groups;
  Tensor factors;
  Series<T> series;
  std::vector<double> ratios;

  Prepared(const Tensor& conductance, const Solver<T>& solver, Wires wires, T* matrix)
      : shape{conductance.size(1), conductance.size(2)},
        crossbars(conductance.size(0)),
        groups((shape.rows + solver.width - 1) / solver.width),
        factors(torch::stable::new_empty(conductance, {crossbars, kSeriesFactors * shape.plane()})),
        series{shape, wires, static_cast<const T*>(conductance.const_data_ptr()),
               static_cast<T*>(factors.mutable_data_ptr()), matrix},
        ratios(crossbars) {
    for_each_task(crossbars, Series<T>::preparation_size(shape) * sizeof(double), conductance,
                  [&](int64_t crossbar, void* scratch) {
                    ratios[crossbar] = solver.prepare_series(series, crossbar, static_cast<double*>(scratch));
                  });
  }
};

template <class Test>
Tensor flags_of(const Tensor& conductance, const Test& holds) {
  Tensor flags = torch::stable::new_empty(conductance, {conductance.size(0)}, ScalarType::Bool);
  for (int64_t crossbar = 0; crossbar < conductance.size(0); ++crossbar) {
    static_cast<bool*>(flags.mutable_data_ptr())[crossbar] = holds(crossbar);
  }
  return flags;
}

template <class T>
Solved transfer_as(const Tensor& conductance, const Solver<T>& solver, Wires wires) {
  Tensor matrix = torch::stable::new_empty(conductance, conductance.sizes());
  const Prepared<T> own(conductance, solver, wires, static_cast<T*>(matrix.mutable_data_ptr()));
  std::vector<char> summed(own.crossbars * own.groups);
  for_each_task(summed.size(), Series<T>::work_size(own.shape) * solver.width * sizeof(T), conductance,
                [&](int64_t task, void* scratch) {
                  const int64_t crossbar = task / own.groups, first_row = task % own.groups * solver.width;
                  summed[task] =
                      own.ratios[crossbar] < 1 && solver.sum_series(own.series, crossbar, first_row, scratch);
                });
  return {matrix, flags_of(conductance, [&](int64_t crossbar) {
            return !std::count(&summed[crossbar * own.groups], &summed[crossbar * own.groups] + own.groups,
                               0);
          })};
}

template <class T>
Solved adjoint_as(const Tensor& conductance, const Solver<T>& solver, Wires wires, const Tensor& upstream,
                  int64_t parts) {
  const Prepared<T> own(conductance, solver, wires, nullptr);
  const int64_t cells = own.shape.rows * own.shape.cols;
  Tensor gradient =
      torch::stable::new_zeros(conductance, {own.crossbars, parts, own.shape.rows, own.shape.cols});
  const T* const wanted = static_cast<const T*>(upstream.const_data_ptr());
  T* const sums = static_cast<T*>(gradient.mutable_data_ptr());
  for_each_task(
      own.crossbars * parts, Series<T>::adjoint_size(own.shape) * solver.width * sizeof(T), conductance,
      [&](int64_t task, void* scratch) {
        const int64_t crossbar = task / parts;
        for (int64_t group = task % parts; group < own.groups && own.ratios[crossbar] < 1; group += parts) {
          solver.differentiate_series(own.series, crossbar, group * solver.width, own.ratios[crossbar],
                                      wanted + crossbar * cells, sums + task * cells, scratch);
        }
      });
  return {gradient, flags_of(conductance, [&](int64_t crossbar) { return own.ratios[crossbar] < 1; })};
}

Tensor checked(const Tensor& conductance) {
  const ScalarType type = conductance.scalar_type();
  STD_TORCH_CHECK(conductance.dim() == 3 && conductance.size(1) > 0 && conductance.size(2) > 0 &&
                      (type == ScalarType::Float || type == ScalarType::Double),
                  "conductance must be [crossbars, rows, cols] in float32 or float64");
  return torch::stable::contiguous(conductance);
}

Solved transfer(Tensor conductance, std::vector<double> ohms) {
  conductance = checked(conductance);
  return conductance.scalar_type() == ScalarType::Float
             ? transfer_as(conductance, choose_kernels().in_float, read_wires(ohms))
             : transfer_as(conductance, choose_kernels().in_double, read_wires(ohms));
}

Solved transfer_adjoint(Tensor conductance, std::vector<double> ohms, Tensor upstream, int64_t parts) {
  conductance = checked(conductance), upstream = checked(upstream);
  STD_TORCH_CHECK(
      upstream.sizes().equals(conductance.sizes()) && upstream.scalar_type() == conductance.scalar_type(),
      "upstream must have the shape and dtype of conductance");
  STD_TORCH_CHECK(parts > 0, "parts must be positive");
  return conductance.scalar_type() == ScalarType::Float
             ? adjoint_as(conductance, choose_kernels().in_float, read_wires(ohms), upstream, parts)
             : adjoint_as(conductance, choose_kernels().in_double, read_wires(ohms), upstream, parts);
}

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(torch_xbar, CPU, m) {
  m.impl("transfer", TORCH_BOX(&transfer));
  m.impl("transfer_adjoint", TORCH_BOX(&transfer_adjoint));
}

}  // namespace xbar
