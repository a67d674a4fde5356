// The boundary between nvcc, which sees no torch, and the host compiler, which sees no CUDA.
#pragma once

#include "../solver/problem.h"

namespace xbar {

// Queues the whole solve on `stream`. Returns CUDA's description of a failed launch, or null.
template <class T>
const char* queue_solve(const Problem<T>& problem, T* workspace, int64_t threads, int device, void* stream);

}  // namespace xbar
