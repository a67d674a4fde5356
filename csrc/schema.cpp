// The operators' schemas. Their kernels are under cpu/, cuda/ and mapping/.
#include <Python.h>
#include <torch/csrc/stable/library.h>

STABLE_TORCH_LIBRARY(torch_xbar, m) {
  // conductance [crossbars, rows, cols] siemens, voltages [crossbars, rows, vectors] volts
  //   -> currents [crossbars, cols, vectors] amperes,
  //      sweeps   [crossbars, vectors], 0 where the currents are not valid,
  //      nodes    [crossbars, vectors, 3 or 0, rows, cols]: word-line volts, bit-line volts, cell amperes
  // The other arguments are the `Circuit` of solver/problem.h.
  m.def(
      "solve(Tensor conductance, Tensor voltages, float[] wires, float v_read, int curve, float[] constants, "
      "float[] transistor, Tensor? table, bool with_nodes) -> (Tensor, Tensor, Tensor)");

  // The same solve, and then its adjoint. `upstream` is a loss's gradient by the currents
  //   -> by the conductances [crossbars, parts, rows, cols], to be summed over the parts,
  //      by the voltages     [crossbars, rows, vectors],
  //      sweeps              [crossbars, vectors], with a 0 for a crossbar whose gradients are not valid.
  m.def(
      "adjoint(Tensor conductance, Tensor voltages, float[] wires, float v_read, int curve, "
      "float[] constants, float[] transistor, Tensor? table, Tensor upstream, int parts"
      ") -> (Tensor, Tensor, Tensor)");

  // [crossbars, rows, cols] siemens of ohmic cells -> their transfer matrices, and [crossbars] flags
  // that say which are valid. The others are for `solve`. On the CPU alone.
  m.def("transfer(Tensor conductance, float[] wires) -> (Tensor, Tensor)");

  // A loss's gradient by those matrices -> that by the conductances, in parts as for `adjoint`, and flags.
  m.def(
      "transfer_adjoint(Tensor conductance, float[] wires, Tensor upstream, int parts) -> (Tensor, Tensor)");

  // A layer's chain in one pass, on the CPU and in float32. It fills `result` and returns the
  // [4, groups * column blocks, vectors] findings of layer/layer.h.
  m.def(
      "run_layer("
      "Tensor(a!) result, "        // [samples, channels, positions]
      "Tensor volts, "             // flat; a word line gets the one at the sum of the next three
      "int sample_stride, "        //
      "Tensor input_offsets, "     // [unrolled inputs]
      "Tensor position_offsets, "  // [positions]
      "Tensor per_volt, "          // [samples], the input that one volt stands for
      "Tensor shift, "             // [channels], added last
      "int noise_key, "
      "Tensor inputs, "         // [groups, row blocks, column blocks, rows], an unrolled input or -1
      "Tensor outputs, "        // [groups, column blocks, width], a channel or -1
      "Tensor matrices, "       // [tiles, terms, cols, rows] siemens
      "Tensor significances, "  // [bit lines of a weight]
      "Tensor decoders, "       // [tiles, width, 4]
      "Tensor? compensation_starts=None, "  // [tiles * width + 1], where each column begins in the next two
      "Tensor? compensation_rows=None, Tensor? coefficients=None, "
      "Tensor? variances=None, "  // [tiles, cols, rows], squared amperes of noise for a squared volt
      "Tensor? amplifiers=None, "  // [tiles, cols, 2], each bit line's gain and offset
      "float output_variance=0, "  // squared amperes
      "Tensor? adcs=None, "       // [tiles, ADCs, 2]
      "int lines_per_adc=1, float highest_code=0, "
      "Tensor? table=None, float table_limit=0, "  // [pairs, 257, 4] and volts, for nonlinear cells
      "Tensor? mean_lines=None, "                  // [tiles, rows, 6]
      "Tensor? lifts=None, "                       // [tiles, cols]
      "Tensor? error_weights=None, "               // [tiles, 9]
      "bool checked=False"  // whether an earlier call has found the layer's indices in range
      ") -> Tensor");

  // [groups, m, k] times [groups, k, n] in float32, with the same bits at any number of threads.
  m.def("matmul(Tensor left, Tensor right) -> Tensor");

  // The [weights, slices] digits of mapping/digits.h that come nearest to each weight's wanted `change`.
  m.def("nearest_digits(Tensor change, Tensor reach, Tensor places) -> Tensor");

  // [tiles, rows, width] goals over each of the [trials, tiles, width] `gains` take their nearest states
  //   -> [2, trials, tiles, width], each column's sums: of the squared steps to those states, times
  //      `sensitivity`, and of the noise that the cells add by not being in their lowest.
  m.def(
      "expected_errors(Tensor goal, Tensor sensitivity, Tensor choices, Tensor reach, Tensor states, "
      "Tensor gains) -> Tensor");

  // Gives [groups, rows, outputs] weights their best states, row by row. Each row's change from `before`,
  // times the [groups, rows, rows] `coupling`, is taken off what the later rows want.
  m.def(
      "round_rows(Tensor wanted, Tensor before, Tensor coupling, Tensor stiffness, Tensor choices, "
      "Tensor reach, Tensor states, int[] jumps) -> Tensor");

  // The rest serve conversion, on contiguous tensors in float64 unless they say otherwise.

  // [tiles, rows, cols] places in a window above `bottom`, and fixed cells' siemens or NaN
  //   -> the widest [tiles, cols / lines] spans that can be programmed through the wires, or 0,
  //      the siemens to give each free cell, and the share of a volt that is left across each cell.
  m.def(
      "widest_window(Tensor unit, Tensor fixed, float[] wires, float bottom, float top, int lines, "
      "bool by_column) -> (Tensor, Tensor, Tensor)");

  // [tiles, rows, cols] siemens -> [2, tiles, rows, cols], in one pass: the share of each cell's siemens that
  // its two lines let through, and an estimate of the siemens that reach its bit line through other cells.
  m.def("estimate_transfer(Tensor conductance, float[] wires) -> Tensor");

  // [tiles, rows, width] net siemens, and fixed cells' siemens or NaN -> [2, tiles, rows, cols]: the siemens
  // that give those nets with the least current, and the attenuation at which they do. That starts as given.
  // In each of `rounds` it follows the cells, by `estimate_transfer` and the siemens that it has `misjudged`.
  m.def(
      "aim_cells(Tensor net, Tensor fixed, Tensor attenuation, Tensor misjudged, float[] wires, "
      "float bottom, float top, int rounds) -> Tensor");

  // [tiles, cols, rows] siemens, a [tiles, lines, cols] stuck map and [cols] factors
  //   -> [tiles, lines, rows], the weighted L1 error of each row on each line's stuck cells.
  m.def("stuck_cost(Tensor targets, Tensor stuck, Tensor importance) -> Tensor");

  // A goal's harm is its squared distance to an interval, times its sensitivity, up to the interval's cap.
  // [tiles, places, n] intervals and [tiles, n, lines] goals -> [tiles, places, lines] sums, all in float32.
  m.def("pair_harms(Tensor low, Tensor high, Tensor cap, Tensor goal, Tensor sensitivity) -> Tensor");

  // [tiles, rows, width] intervals and goals, and [tiles, rows] sensitivities
  //   -> [tiles, scales, width], each column's harm with its intervals times each scale.
  m.def(
      "scale_harms(Tensor low, Tensor high, Tensor cap, Tensor goal, Tensor sensitivity, Tensor scales"
      ") -> Tensor");

  // [tiles, places, items] costs -> [tiles, places], the items of least total cost. Only those from each
  // tile's start to its stop are moved.
  m.def("assign(Tensor cost, Tensor starts, Tensor stops) -> Tensor");

  // Solves each column's normal equations, on the rows that its [tiles, rows, width] `support` marks.
  // `gram` is [tiles, rows, rows]; `cross` and the result are [tiles, rows, width, sides].
  m.def("solve_on_support(Tensor gram, Tensor cross, Tensor support) -> Tensor");

  // [tiles, lines, n] values -> [tiles, lines, 3 + 2 * shares]: the least, the greatest and the mean; then
  // the mean squared excess beyond each share of the way from the mean to the least, and to the greatest.
  // All are float32.
  m.def("survey(Tensor values, Tensor shares) -> Tensor");

  m.def("instruction_set() -> str");
}

// An empty module, so that importing it loads the library.
PyMODINIT_FUNC PyInit__C() {
  static PyModuleDef module = {PyModuleDef_HEAD_INIT, "_C", nullptr, -1, nullptr, nullptr, nullptr, nullptr,
                               nullptr};
  return PyModule_Create(&module);
}
