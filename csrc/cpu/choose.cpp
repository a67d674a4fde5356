// Picks an instruction set at run time.
#include <torch/csrc/stable/library.h>

#include <cstdlib>
#include <string>

#include "kernel.h"

namespace xbar {

Kernels choose_kernels() {
  const char* const setting = std::getenv("TORCH_XBAR_SIMD");
  const std::string widest = setting && *setting ? setting : "avx512";
  STD_TORCH_CHECK(widest == "baseline" || widest == "avx2" || widest == "avx512",
                  "TORCH_XBAR_SIMD must be baseline, avx2 or avx512, not ", widest);
#ifdef __x86_64__
  if (widest != "baseline" && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    return widest == "avx512" && __builtin_cpu_supports("avx512f") ? avx512_kernels() : avx2_kernels();
  }
#endif
  return baseline_kernels();
}

std::string instruction_set() { return choose_kernels().name; }

STABLE_TORCH_LIBRARY_IMPL(torch_xbar, CompositeExplicitAutograd, m) {
  m.impl("instruction_set", TORCH_BOX(&instruction_set));
}

}  // namespace xbar
