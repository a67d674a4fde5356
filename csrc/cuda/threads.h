// What each CUDA thread does, and how many there are. Free of CUDA's API, so that the tests can
// run it on the host.
#pragma once

#include "../solver/adjoint.h"

namespace xbar {

constexpr int kBlockThreads = 64;

// One thread's view of memory in which neighbouring threads hold neighbouring words.
template <class T>
struct Interleaved {
  T* start;
  int64_t stride;

  XBAR_INLINE T& operator[](int64_t index) const { return start[index * stride]; }
  XBAR_INLINE Interleaved operator+(int64_t offset) const { return {start + offset * stride, stride}; }
};

struct NeverStop {
  XBAR_INLINE bool operator()() const { return false; }
};

XBAR_INLINE int64_t blocks_for(int64_t threads) { return (threads + kBlockThreads - 1) / kBlockThreads; }

// As many solver threads as there are vectors or parts, or as fit in `budget` bytes of workspace.
template <class T>
XBAR_INLINE int64_t solver_threads(const Problem<T>& problem, int64_t budget) {
  const int64_t affordable = budget / (problem.workspace_size() * int64_t(sizeof(T)));
  const int64_t each = problem.gradients.of_currents ? problem.gradients.parts : problem.vectors;
  return larger<int64_t>(1, smaller(affordable, problem.crossbars * each));
}

template <class T, class CellType>
XBAR_INLINE void word_line_thread(const Problem<T>& problem, const CellType& cell, int64_t thread) {
  const int64_t lines = problem.shape.padded_rows();
  if (thread < problem.crossbars * lines) factor_word_line(problem, cell, thread / lines, thread % lines);
}

template <class T>
XBAR_INLINE void bit_line_thread(const Problem<T>& problem, int64_t thread) {
  const int64_t lines = problem.shape.cols;
  if (thread < problem.crossbars * lines) factor_bit_line(problem, thread / lines, thread % lines);
}

// `workspace` is [problem.workspace_size(), threads].
template <class T, class CellType>
XBAR_INLINE void solver_thread(const Problem<T>& problem, const CellType& cell, T* workspace, int64_t threads,
                               int64_t thread) {
  if (thread >= threads) return;
  const Interleaved<T> memory{workspace + thread, threads};
  NeverStop stop;
  for (int64_t task = thread; task < problem.crossbars * problem.vectors; task += threads) {
    solve_vectors<T>(problem, task / problem.vectors, task % problem.vectors, cell, memory, memory, stop);
  }
}

template <class T, class CellType>
XBAR_INLINE void adjoint_thread(const Problem<T>& problem, const CellType& cell, T* workspace,
                                int64_t threads, int64_t thread) {
  if (thread >= threads) return;
  const Interleaved<T> memory{workspace + thread, threads};
  const int64_t parts = problem.gradients.parts;
  NeverStop stop;
  for (int64_t task = thread; task < problem.crossbars * parts; task += threads) {
    differentiate_part<T>(problem, task / parts, task % parts, cell, memory, memory, stop);
  }
}

}  // namespace xbar
