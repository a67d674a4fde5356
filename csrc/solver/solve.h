// Runs one crossbar to convergence for as many input vectors as a lane type holds.
// A vector's result is taken at the sweep where it converges, so its neighbours never affect it.
#pragma once

#include "newton.h"

namespace xbar {
inline namespace XBAR_TARGET {

// Copies one lane's answer out of the workspace.
template <class Lane, class T, class CellType, class Span>
XBAR_INLINE void report(const Problem<T>& problem, int64_t crossbar, int64_t vector, const CellType& cell,
                        const Workspace<Span>& work, int lane, int sweeps) {
  const Shape shape = problem.shape;
  problem.sweeps[crossbar * problem.vectors + vector] = sweeps;
  for (int64_t col = 0; col < shape.cols; ++col) {
    problem.currents[(crossbar * shape.cols + col) * problem.vectors + vector] =
        Lanes<Lane>::get(work.column[col], lane);
  }
  if constexpr (sizeof(T) == 8) {
    if (!problem.nodes) return;
    const int64_t cells = shape.rows * shape.cols;
    T* const nodes = problem.nodes + (crossbar * problem.vectors + vector) * 3 * cells;
    for (int64_t index = 0; index < cells; ++index) {
      const int64_t row = index / shape.cols, k = shape.at(row + shape.open_rows(), index % shape.cols);
      const T drive = problem.voltages[(crossbar * shape.rows + row) * problem.vectors + vector];
      const T word = drive - Lanes<Lane>::get(work.word[k], lane), bit = Lanes<Lane>::get(work.bit[k], lane);
      nodes[index] = word;
      nodes[cells + index] = bit;
      nodes[2 * cells + index] =
          operate(cell, problem.conductance[crossbar * cells + index], word - bit, bit).current;
    }
  }
}

template <class CellType, class Span, class Stop>
XBAR_FUNCTION bool solve_by_newton(const Problem<double>& problem, int64_t crossbar, int64_t vector,
                                   const CellType& cell, Span memory, Stop& stop) {
  const NewtonSweep<CellType, Span> newton{problem, crossbar, vector, cell, {memory, problem.shape}};
  const double plain_ratio = coupling(problem, crossbar), fastest = best_relaxation(plain_ratio);
  for (int attempt = 0; attempt < 5; ++attempt) {
    const double omega = attempt == 0 ? fastest : 1.0 / (1 << (attempt - 1));
    const double expected = attempt == 0 ? fastest - 1 : 1 - omega * (1 - plain_ratio);
    Monitor<double> monitor;
    Verdict verdict = Verdict::running;
    newton.reset();
    while (verdict == Verdict::running) {
      if (stop()) return false;
      const double step = newton.sweep(omega).relative(problem.shape.cols);
      verdict = monitor.judge(step, expected, 100 / (1 - expected));
    }
    if (verdict == Verdict::converged) {
      report<double>(problem, crossbar, vector, cell, newton.work, 0, monitor.sweeps);
      return true;
    }
  }
  return false;
}

// `memory` holds shape.workspace_size() lanes; `scalar_memory` is the same, seen as single numbers.
// `stop()` is asked before each sweep. Returns whether every vector converged.
template <class Lane, class T, class CellType, class Span, class ScalarSpan, class Stop>
XBAR_INLINE bool solve_vectors(const Problem<T>& problem, int64_t crossbar, int64_t first_vector,
                               const CellType& cell, Span memory, [[maybe_unused]] ScalarSpan scalar_memory,
                               Stop& stop) {
  constexpr int width = Lanes<Lane>::width;
  if (sizeof(T) == 4 && is_starved(problem, crossbar)) return false;  // rounding would pass for convergence
  const Shape shape = problem.shape;
  const int count = int(smaller<int64_t>(width, problem.vectors - first_vector));
  const Workspace<Span> work(memory, shape);
  for (int64_t row = 0; row < shape.open_rows(); ++row) work.drive[row] = Lane{};
  for (int64_t row = 0; row < shape.rows; ++row) {
    work.drive[row + shape.open_rows()] = Lanes<Lane>::load(
        problem.voltages + (crossbar * shape.rows + row) * problem.vectors + first_vector, count);
  }

  // Relaxing costs a third more a sweep, so it starts where it saves more. Only the relaxed pass
  // keeps a linear cell's word-line drops, which the node report needs.
  const double plain_ratio = coupling(problem, crossbar);
  const bool relax = plain_ratio > 0.1 || problem.nodes;
  const double omega = best_relaxation(plain_ratio), expected = relax ? omega - 1 : plain_ratio;
  const double patience = (CellType::linear ? 2000 : 10) / (1 - expected);

  Monitor<T> monitors[width];
  Verdict verdicts[width] = {};
  for (int sweep = 1, running = count; running > 0; ++sweep) {
    if (stop()) return false;
    const Movement<Lane> movement =
        sweep == 1 ? eliminate<Pass::first, Lane>(problem, crossbar, cell, work, T(1))
        : relax    ? eliminate<Pass::relaxed, Lane>(problem, crossbar, cell, work, T(omega))
                   : eliminate<Pass::plain, Lane>(problem, crossbar, cell, work, T(1));
    if (problem.nodes) substitute<Lane>(problem, crossbar, work.bit);
    const Lane step = movement.relative(shape.cols);
    for (int lane = 0; lane < count; ++lane) {
      if (verdicts[lane] != Verdict::running) continue;
      verdicts[lane] = monitors[lane].judge(Lanes<Lane>::get(step, lane), expected, patience);
      if (verdicts[lane] != Verdict::running) --running;
      if (verdicts[lane] == Verdict::converged) {
        report<Lane>(problem, crossbar, first_vector + lane, cell, work, lane, sweep);
      }
    }
    if (running > 0 && !problem.nodes) substitute<Lane>(problem, crossbar, work.bit);
  }

  for (int lane = 0; lane < count; ++lane) {
    if (verdicts[lane] == Verdict::converged) continue;
    if constexpr (sizeof(T) == 8 && !CellType::linear) {
      if (solve_by_newton(problem, crossbar, first_vector + lane, cell, scalar_memory, stop)) continue;
    }
    return false;
  }
  return true;
}

}  // namespace XBAR_TARGET
}  // namespace xbar
