// Runs every thread of the CUDA kernels' grids on the host, last thread first.
#include <vector>

#include "cuda/threads.h"

using namespace xbar;

template <class Action>
static void for_grid(int64_t threads, Action action) {
  for (int64_t thread = blocks_for(threads) * kBlockThreads; thread-- > 0;) action(thread);
}

template <class T>
static int64_t run(const Circuit& circuit, const int64_t* sizes, void** arrays) {
  const Shape shape{sizes[1], sizes[2]};
  // NaN shows any read of memory that was never written, and the margin any write past the end.
  constexpr int64_t margin = 4096;
  std::vector<T> factors(sizes[0] * shape.factor_size() + margin, T(NAN));
  const Problem<T> problem{circuit,        shape,          sizes[0],            sizes[3],       (T*)arrays[0], (T*)arrays[1],
                           factors.data(), (T*)arrays[2], (int32_t*)arrays[3], (T*)arrays[4],
                           {(T*)arrays[6], (T*)arrays[7], (T*)arrays[8], sizes[7]}};
  const int64_t threads = solver_threads(problem, sizes[4]);
  std::vector<T> workspace(threads * problem.workspace_size() + margin, T(NAN));
  with_cell<T>(circuit, [&](auto cell) {
    for_grid(sizes[0] * shape.padded_rows(), [&](int64_t t) { word_line_thread(problem, cell, t); });
    for_grid(sizes[0] * shape.cols, [&](int64_t t) { bit_line_thread(problem, t); });
    for_grid(threads, [&](int64_t t) {
      if (problem.gradients.of_currents) adjoint_thread(problem, cell, workspace.data(), threads, t);
      else solver_thread(problem, cell, workspace.data(), threads, t);
    });
  });
  for (int64_t k = 1; k <= margin; ++k) {
    if (!isnan(factors.end()[-k]) || !isnan(workspace.end()[-k])) return -1;
  }
  return threads;
}

// wiring: the four resistances and v_read. sizes: crossbars, rows, cols, vectors, workspace bytes, a table's
// states and steps, and the gradients' parts. arrays: conductance, voltages, currents, sweeps, nodes, table,
// and the three of `Gradients`. Returns the solver threads used.
extern "C" int64_t solve_on_host(int is_double, const double* wiring, int curve, const double* constants,
                                 const double* transistor, const int64_t* sizes, void** arrays) {
  const Circuit circuit{{wiring[0], wiring[1], wiring[2], wiring[3]},
                        wiring[4],
                        Curve(curve),
                        {constants[0], constants[1], constants[2]},
                        transistor[2] > 0,
                        transistor[0] - transistor[1],
                        transistor[2],
                        {arrays[5], int(sizes[5]), int(sizes[6])}};
  return is_double ? run<double>(circuit, sizes, arrays) : run<float>(circuit, sizes, arrays);
}
