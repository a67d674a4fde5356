// The entry points of the CPU kernel, one per instruction set.
#pragma once

#include "../solver/problem.h"

namespace xbar {

// Asked before every sweep whether to give up.
struct Stop {
  virtual bool operator()() = 0;

 protected:
  ~Stop() = default;
};

template <class T>
struct Kernel {
  int width;  // input vectors solved by one call
  bool (*solve)(const Problem<T>&, int64_t crossbar, int64_t first_vector, void* workspace, Stop&);
};

template <class T>
Kernel<T> baseline_kernel();
template <class T>
Kernel<T> avx2_kernel();

}  // namespace xbar
