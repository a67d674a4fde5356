// The operator's schema. Its kernels are under cpu/ and cuda/.
#include <Python.h>
#include <torch/csrc/stable/library.h>

STABLE_TORCH_LIBRARY(torch_xbar, m) {
  // conductance [crossbars, rows, cols] siemens, voltages [crossbars, rows, vectors] volts
  //   -> currents [crossbars, cols, vectors] amperes,
  //      sweeps   [crossbars, vectors], 0 where the currents are not valid,
  //      nodes    [crossbars, vectors, 3 or 0, rows, cols]: word-line volts, bit-line volts, cell amperes
  m.def(
      "solve(Tensor conductance, Tensor voltages, float[] wiring, int curve, float[] constants, "
      "float[] transistor, bool with_nodes) -> (Tensor, Tensor, Tensor)");
}

// An empty module, so that importing it loads the library.
PyMODINIT_FUNC PyInit__C() {
  static PyModuleDef module = {PyModuleDef_HEAD_INIT, "_C", nullptr, -1, nullptr, nullptr, nullptr, nullptr,
                               nullptr};
  return PyModule_Create(&module);
}
