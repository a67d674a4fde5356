// What every back end of torch_xbar::solve and adjoint shares: check the arguments, allocate the results.
#pragma once

#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <optional>
#include <tuple>
#include <vector>

#include "solver/problem.h"

namespace xbar {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;
using Results = std::tuple<Tensor, Tensor, Tensor>;

inline Wires read_wires(const std::vector<double>& ohms) {
  STD_TORCH_CHECK(ohms.size() == 4, "wires must be the ohms of word lines, bit lines, drivers and sensing");
  return {ohms[0], ohms[1], ohms[2], ohms[3]};
}

inline Table read_table(const std::optional<Tensor>& table, const Tensor& like) {
  STD_TORCH_CHECK(table && table->dim() == 2 && table->size(0) >= 2 && table->size(1) >= 5 &&
                      table->size(1) % 2 == 1 && table->is_contiguous(),
                  "the table must be contiguous and [states, 2 * steps + 3]");
  STD_TORCH_CHECK(table->scalar_type() == like.scalar_type() && table->device() == like.device(),
                  "the table must have the dtype and device of the voltages");
  return {table->const_data_ptr(), int(table->size(0)), int((table->size(1) - 3) / 2)};
}

inline Circuit read_circuit(const std::vector<double>& wires, double v_read, int64_t curve,
                            const std::vector<double>& constants, const std::vector<double>& transistor) {
  STD_TORCH_CHECK(curve >= 0 && curve < int64_t(Curve::count), "unknown cell curve ", curve);
  STD_TORCH_CHECK(constants.size() <= 3, "a cell curve has at most three constants");
  STD_TORCH_CHECK(transistor.empty() || transistor.size() == 3, "transistor must be v_gate, v_th and gain");
  Circuit circuit{read_wires(wires), v_read, Curve(curve), {}, !transistor.empty(), 0, 0, {}};
  for (size_t k = 0; k < constants.size(); ++k) circuit.constants[k] = constants[k];
  if (circuit.transistor) {
    circuit.overdrive = transistor[0] - transistor[1];
    circuit.gain = transistor[2];
  }
  return circuit;
}

// The tensors behind `Gradients`.
struct GradientTensors {
  Tensor of_currents, of_conductance, of_voltages;

  template <class T>
  Gradients<T> as() const {
    return {static_cast<const T*>(of_currents.const_data_ptr()),
            static_cast<T*>(of_conductance.mutable_data_ptr()),
            static_cast<T*>(of_voltages.mutable_data_ptr()), of_conductance.size(1)};
  }
};

// `Backend::run(problem, like)` fills the results; `like` gives the device for its scratch memory.
template <class T, class Backend>
Results solve_as(const Tensor& conductance, const Tensor& voltages, const Circuit& circuit, bool with_nodes,
                 const GradientTensors* gradients) {
  const Shape shape{conductance.size(1), conductance.size(2)};
  const int64_t crossbars = conductance.size(0), vectors = voltages.size(2);
  Tensor currents = torch::stable::new_zeros(voltages, {crossbars, shape.cols, vectors});
  Tensor sweeps = torch::stable::new_zeros(voltages, {crossbars, vectors}, ScalarType::Int);
  Tensor nodes =
      torch::stable::new_zeros(voltages, {crossbars, vectors, with_nodes ? 3 : 0, shape.rows, shape.cols});
  if (crossbars > 0 && vectors > 0) {
    Tensor factors = torch::stable::new_empty(voltages, {crossbars, shape.factor_size()});
    const Problem<T> problem{circuit,
                             shape,
                             crossbars,
                             vectors,
                             static_cast<const T*>(conductance.const_data_ptr()),
                             static_cast<const T*>(voltages.const_data_ptr()),
                             static_cast<T*>(factors.mutable_data_ptr()),
                             static_cast<T*>(currents.mutable_data_ptr()),
                             static_cast<int32_t*>(sweeps.mutable_data_ptr()),
                             with_nodes ? static_cast<T*>(nodes.mutable_data_ptr()) : nullptr,
                             gradients ? gradients->as<T>() : Gradients<T>{}};
    Backend::run(problem, voltages);
  }
  return {currents, sweeps, nodes};
}

inline void check_crossbars(const Tensor& conductance, const Tensor& voltages) {
  STD_TORCH_CHECK(conductance.dim() == 3 && voltages.dim() == 3 && conductance.size(0) == voltages.size(0) &&
                      conductance.size(1) == voltages.size(1),
                  "conductance must be [crossbars, rows, cols] and voltages [crossbars, rows, vectors]");
  STD_TORCH_CHECK(conductance.size(1) > 0 && conductance.size(2) > 0, "a crossbar needs a row and a column");
  const ScalarType type = conductance.scalar_type();
  STD_TORCH_CHECK(type == voltages.scalar_type() && (type == ScalarType::Float || type == ScalarType::Double),
                  "conductance and voltages must both be float32 or both float64");
  STD_TORCH_CHECK(conductance.device() == voltages.device(), "conductance and voltages must share a device");
}

template <class Backend>
Results launch(Tensor conductance, Tensor voltages, Circuit circuit, const std::optional<Tensor>& table,
               bool with_nodes, const GradientTensors* gradients) {
  if (circuit.curve == Curve::table) circuit.table = read_table(table, voltages);
  conductance = torch::stable::contiguous(conductance);
  voltages = torch::stable::contiguous(voltages);
  return voltages.scalar_type() == ScalarType::Float
             ? solve_as<float, Backend>(conductance, voltages, circuit, with_nodes, gradients)
             : solve_as<double, Backend>(conductance, voltages, circuit, with_nodes, gradients);
}

template <class Backend>
Results solve(Tensor conductance, Tensor voltages, std::vector<double> wires, double v_read, int64_t curve,
              std::vector<double> constants, std::vector<double> transistor, std::optional<Tensor> table,
              bool with_nodes) {
  check_crossbars(conductance, voltages);
  STD_TORCH_CHECK(!with_nodes || voltages.scalar_type() == ScalarType::Double, "node voltages need float64");
  const Circuit circuit = read_circuit(wires, v_read, curve, constants, transistor);
  return launch<Backend>(conductance, voltages, circuit, table, with_nodes, nullptr);
}

template <class Backend>
Results adjoint(Tensor conductance, Tensor voltages, std::vector<double> wires, double v_read, int64_t curve,
                std::vector<double> constants, std::vector<double> transistor, std::optional<Tensor> table,
                Tensor upstream, int64_t parts) {
  check_crossbars(conductance, voltages);
  const int64_t crossbars = conductance.size(0), rows = conductance.size(1), cols = conductance.size(2);
  STD_TORCH_CHECK(upstream.dim() == 3 && upstream.size(0) == crossbars && upstream.size(1) == cols &&
                      upstream.size(2) == voltages.size(2) &&
                      upstream.scalar_type() == voltages.scalar_type() &&
                      upstream.device() == voltages.device(),
                  "upstream must be [crossbars, cols, vectors], with the dtype and device of the voltages");
  STD_TORCH_CHECK(parts > 0, "parts must be positive");
  const GradientTensors gradients{torch::stable::contiguous(upstream),
                                  torch::stable::new_zeros(voltages, {crossbars, parts, rows, cols}),
                                  torch::stable::new_zeros(voltages, {crossbars, rows, voltages.size(2)})};
  const Circuit circuit = read_circuit(wires, v_read, curve, constants, transistor);
  const Tensor sweeps =
      std::get<1>(launch<Backend>(conductance, voltages, circuit, table, false, &gradients));
  return {gradients.of_conductance, gradients.of_voltages, sweeps};
}

}  // namespace xbar
