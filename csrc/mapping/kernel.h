// The hot loops of conversion, one set for each instruction set. Each call works on one tile, in the cache.
// schema.cpp says what they compute, and tests/mapping/plain_forms.py has each one in plain torch.
#pragma once

#include "../solver/problem.h"

namespace xbar {

// [rows, cols] cells, with `lines` neighbouring bit lines for each weight.
struct Window {
  int64_t rows, cols, lines;
  Wires wires;
  double bottom, top;
  bool by_column;

  int64_t scratch_size() const { return 4 * rows * cols + rows + 5 * cols; }
};

// The same cells, which are to give wanted nets through the wires. `lines` is one, or two for a pair.
struct Aim {
  int64_t rows, cols, lines, rounds;
  Wires wires;
  double bottom, top;

  int64_t scratch_size() const { return 2 * rows * cols + cols; }
};

// Places of `length` intervals, each with a cap on its harm, and goals with their sensitivities.
template <class T>
struct Intervals {
  int64_t places, length;
  const T *low, *high, *cap, *goal, *sensitivity;
};

// A vector's worth of padding for each of the arrays that `assign` keeps.
constexpr int64_t assignment_scratch_size(int64_t size) { return 9 * (size + 8); }

struct MappingKernels {
  void (*widest_window)(const Window&, const double* unit, const double* fixed, double* span, double* slopes,
                        double* across, double* scratch);
  void (*estimate_transfer)(int64_t rows, int64_t cols, Wires, const double* cells, double* share,
                            double* leak, double* scratch);
  void (*aim_cells)(const Aim&, const double* net, const double* fixed, const double* misjudged,
                    double* slopes, double* attenuation, double* scratch);
  void (*stuck_cost)(int64_t lines, int64_t rows, int64_t cols, const double* targets, const double* stuck,
                     const double* importance, double* cost);
  void (*pair_harms)(const Intervals<float>&, int64_t lines, float* cost);
  void (*scale_harms)(const Intervals<double>&, const double* scales, int64_t count, double* cost);
  bool (*assign)(const double* cost, int64_t stride, int64_t size, int64_t* chosen, double* scratch);
  void (*solve_small)(int64_t size, int64_t sides, double* system);
  void (*survey)(const float* values, int64_t length, const float* shares, int64_t count, float* found);
};

MappingKernels baseline_mapping();
MappingKernels avx2_mapping();
MappingKernels avx512_mapping();

}  // namespace xbar
