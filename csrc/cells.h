// Cell models. A memristor's current is  linear * v + bend * shape(v),  where the two weights
// follow from its conductance and the shape is common to all cells.
#pragma once

#include "lanes.h"

namespace xbar {
inline namespace XBAR_TARGET {

struct Weights {
  double linear, bend;
};

template <class T>
struct Ohmic {
  static constexpr bool bends = false;

  XBAR_INLINE explicit Ohmic(const Circuit&) {}
  XBAR_INLINE Weights weights(double conductance) const { return {conductance, 0}; }
  template <class Lane>
  XBAR_INLINE Lane shape(Lane) const {
    return Lane{};
  }
  XBAR_INLINE double shape_slope(double) const { return 0; }
};

template <class T>
struct Sinh {
  static constexpr bool bends = true;
  T per_volt;
  double bend_per_siemens;

  XBAR_INLINE explicit Sinh(const Circuit& circuit)
      : per_volt(T(1 / circuit.constants[0])),
        bend_per_siemens(circuit.v_read / ::sinh(circuit.v_read / circuit.constants[0])) {}
  XBAR_INLINE Weights weights(double conductance) const { return {0, conductance * bend_per_siemens}; }

  template <class Lane>
  XBAR_INLINE Lane shape(Lane v) const {
    // The series is exact to rounding up to |x| = 1.1, which covers most reads, and costs a
    // third of the exponential.
    constexpr int terms = sizeof(T) == 4 ? 4 : 8;
    constexpr T reach = T(1.21);
    const Lane x = v * per_volt, square = x * x;
    const Lane near = x * series<1, terms>(square, 1.0);
    if (__builtin_expect(!Lanes<Lane>::any_above(square, reach), 1)) return near;
    const Lane rising = Lanes<Lane>::exp2(Lanes<Lane>::abs(x) * T(1 / kLn2));
    const Lane far = T(0.5) * rising - T(0.5) / rising;
    return square > reach ? (x < T(0) ? -far : far) : near;
  }
  XBAR_INLINE double shape_slope(double v) const { return per_volt * ::cosh(v * per_volt); }

 private:
  template <int k, int last, class Lane>
  static XBAR_INLINE Lane series(Lane square, double coefficient) {
    if constexpr (k > last) return splat<Lane>(T(coefficient));
    else return T(coefficient) + square * series<k + 1, last>(square, coefficient / (2 * k * (2 * k + 1)));
  }
};

template <class T>
struct TaOx {
  static constexpr bool bends = true;
  T octaves;  // b / ln 2
  double g_m, a, g_floor;

  XBAR_INLINE explicit TaOx(const Circuit& circuit)
      : octaves(T(circuit.constants[2] / kLn2)),
        g_m(circuit.constants[0]),
        a(circuit.constants[1]),
        g_floor(a * ::exp(circuit.constants[2] * ::sqrt(circuit.v_read))) {}
  XBAR_INLINE Weights weights(double conductance) const {
    if (conductance == 0) return {0, 0};  // an open cell, not a state of the device
    const double state = (conductance - g_floor) / (g_m - g_floor);
    return {state * g_m, (1 - state) * a};
  }
  template <class Lane>
  XBAR_INLINE Lane shape(Lane v) const {
    return v * Lanes<Lane>::exp2(octaves * Lanes<Lane>::sqrt(Lanes<Lane>::abs(v)));
  }
  XBAR_INLINE double shape_slope(double v) const {
    const double exponent = octaves * kLn2 * ::sqrt(::fabs(v));
    return ::exp(exponent) * (1 + exponent / 2);
  }
};

// A level-1 NMOS. It is symmetric, so one expression covers every region and both directions.
template <class T>
struct Channel {
  T overdrive, gain;

  template <class Lane>
  XBAR_INLINE Lane current(Lane across, Lane source) const {
    const Lane drive = overdrive - source;
    const Lane effective = smaller(across, drive) - smaller(drive, Lane{});
    return gain * effective * (larger(drive, Lane{}) - T(0.5) * effective);
  }
  // The current's derivative with respect to the terminal that is at `potential`, in magnitude.
  XBAR_INLINE double slope_at(double potential) const { return gain * larger(overdrive - potential, 0.0); }
};

template <class T, class Memristor, bool with_channel>
struct Cell {
  static constexpr bool bends = Memristor::bends, gated = with_channel, linear = !bends && !gated;
  Memristor memristor;
  Channel<T> channel;
  T chord;        // the slope that stands in for the shape in the line factors
  T on, on_ohms;  // the same for the channel, and its inverse

  XBAR_INLINE explicit Cell(const Circuit& circuit)
      : memristor(circuit),
        channel{T(circuit.overdrive), T(circuit.gain)},
        // Most inputs of a network lie far below full scale.
        chord(memristor.shape(T(circuit.v_read / 3)) / T(circuit.v_read / 3)),
        on(channel.gain * channel.overdrive),
        on_ohms(gated ? 1 / on : 0) {}

  template <class Lane>
  XBAR_INLINE Lane excess(Lane v) const {
    return memristor.shape(v) - chord * v;
  }
};

// Calls `action(cell)` with the circuit's cell type. Host only: each type gets its own kernel.
template <class T, class Action>
void with_cell(const Circuit& circuit, Action&& action) {
  const auto with_memristor = [&](auto memristor) {
    using Memristor = decltype(memristor);
    if (circuit.transistor) action(Cell<T, Memristor, true>(circuit));
    else action(Cell<T, Memristor, false>(circuit));
  };
  switch (circuit.curve) {
    case Curve::sinh: return with_memristor(Sinh<T>(circuit));
    case Curve::taox: return with_memristor(TaOx<T>(circuit));
    default: return with_memristor(Ohmic<T>(circuit));
  }
}

}  // namespace XBAR_TARGET
}  // namespace xbar
