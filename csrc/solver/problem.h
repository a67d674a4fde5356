// What a solve is given and where it writes. Plain data, shared by every back end.
#pragma once

#include <cstdint>

#ifdef __CUDACC__
#define XBAR_INLINE __host__ __device__ __forceinline__
#define XBAR_FUNCTION __host__ __device__ __noinline__  // inlining the sweeps takes nvcc minutes
#define XBAR_UNROLL
#else
#define XBAR_INLINE inline __attribute__((always_inline))
#define XBAR_FUNCTION inline __attribute__((noinline))
#define XBAR_UNROLL _Pragma("GCC unroll 16")
#endif

// The algorithm headers are compiled once per instruction set. A namespace for each keeps the
// linker from handing one build's functions to another.
#ifndef XBAR_TARGET
#define XBAR_TARGET generic
#endif

namespace xbar {

// Word lines swept together, so that their recurrences overlap in the pipeline.
constexpr int kBand = 4;

enum class Curve : int { ohmic, sinh, taox, table, count };

// Ohms between cross-points along each kind of line, of a driver, and of a sense amplifier.
struct Wires {
  double r_word, r_bit, r_in, r_out;
};

// Measured curves, in the solve's own type and on its device. Each state has its siemens, its slope at a
// typical input, and then its amperes beyond that slope at 2 * steps + 1 volts around zero.
struct Table {
  const void* values;
  int states, steps;
};

struct Circuit {
  Wires wires;
  double v_read;
  Curve curve;
  double constants[3];  // the curve's own, in the order of its Python dataclass; a table's highest volts
  bool transistor;
  double overdrive, gain;  // v_gate - v_th in volts, and A/V^2
  Table table;
};

// Per-cell numbers that depend on the conductances alone; see factors.h.
enum Factor : int { kSlope, kBend, kChannelShare, kWordPass, kBitPass, kFactors };

struct Shape {
  int64_t rows, cols;

  XBAR_INLINE int64_t bands() const { return (rows + kBand - 1) / kBand; }
  XBAR_INLINE int64_t padded_rows() const { return bands() * kBand; }
  // Open rows fill the first band. They lie beyond the bit lines' far ends and carry nothing.
  XBAR_INLINE int64_t open_rows() const { return padded_rows() - rows; }
  XBAR_INLINE int64_t band_cells() const { return cols * kBand; }
  // One band more than needed stands for ground. The odd tail keeps planes out of step in the cache.
  XBAR_INLINE int64_t plane() const { return (bands() + 1) * band_cells() + 20; }
  XBAR_INLINE int64_t at(int64_t padded_row, int64_t col) const {
    return padded_row / kBand * band_cells() + col * kBand + padded_row % kBand;
  }
  XBAR_INLINE int64_t factor_size() const { return kFactors * plane() + padded_rows(); }
  // Lanes of scratch memory for one solve; see Workspace.
  XBAR_INLINE int64_t workspace_size() const {
    return 3 * plane() + 2 * band_cells() + 2 * cols + 4 * padded_rows();
  }
};

// What a solve is given and writes besides, to differentiate a loss; see adjoint.h.
template <class T>
struct Gradients {
  const T* of_currents;  // [crossbars, cols, vectors], or null if none are wanted
  T* of_conductance;     // [crossbars, parts, rows, cols], each part summed over its own vectors
  T* of_voltages;        // [crossbars, rows, vectors]
  int64_t parts;
};

template <class T>
struct Problem {
  Circuit circuit;
  Shape shape;
  int64_t crossbars, vectors;
  const T* conductance;  // [crossbars, rows, cols]
  const T* voltages;     // [crossbars, rows, vectors]
  T* factors;            // [crossbars, shape.factor_size()]
  T* currents;           // [crossbars, cols, vectors]
  int32_t* sweeps;       // [crossbars, vectors]; stays 0 where the solve did not converge
  T* nodes;              // [crossbars, vectors, 3, rows, cols], or null
  Gradients<T> gradients = {};

  // Lanes of scratch memory. The adjoint of nonlinear cells needs four more planes.
  XBAR_INLINE int64_t workspace_size() const {
    const bool linear = circuit.curve == Curve::ohmic && !circuit.transistor;
    return gradients.of_currents && !linear ? 2 * shape.workspace_size() + shape.plane()
                                            : shape.workspace_size();
  }

  XBAR_INLINE T* factor(int64_t crossbar, Factor which) const {
    return factors + crossbar * shape.factor_size() + which * shape.plane();
  }
  // A cell's siemens. The open rows have negative numbers.
  XBAR_INLINE T cell(int64_t crossbar, int64_t row, int64_t col) const {
    return row < 0 ? 0 : conductance[(crossbar * shape.rows + row) * shape.cols + col];
  }
  // Each padded row's total slope, in siemens.
  XBAR_INLINE T* row_loads(int64_t crossbar) const { return factor(crossbar, kFactors); }
};

// The same for the transfer matrices of ohmic cells; see series.h.
enum SeriesFactor : int { kCell, kWordOhms, kBitOhms, kWordReach, kBitReach, kSeriesFactors };

template <class T>
struct Series {
  Shape shape;
  Wires wires;
  const T* conductance;  // [crossbars, rows, cols]
  T* factors;            // [crossbars, kSeriesFactors, shape.plane()]
  T* matrix;             // [crossbars, rows, cols]

  XBAR_INLINE T* factor(int64_t crossbar, SeriesFactor which) const {
    return factors + (crossbar * kSeriesFactors + which) * shape.plane();
  }
  // Scratch memory: doubles for `prepare_series`, and lanes for `sum_series`.
  static XBAR_INLINE int64_t preparation_size(Shape shape) { return (shape.rows + 3) * shape.cols + 1; }
  static XBAR_INLINE int64_t work_size(Shape shape) {
    return shape.plane() + shape.padded_rows() + 7 * shape.cols;
  }
  static XBAR_INLINE int64_t adjoint_size(Shape shape) { return work_size(shape) + shape.plane(); }
};

}  // namespace xbar
