// The CUDA kernels: thin wrappers around threads.h.
#include <cuda_runtime.h>

#include "kernels.h"
#include "threads.h"

namespace xbar {
namespace {

__device__ int64_t thread_index() { return int64_t(blockIdx.x) * blockDim.x + threadIdx.x; }

template <class T, class CellType>
__global__ void word_line_kernel(Problem<T> problem, CellType cell) {
  word_line_thread(problem, cell, thread_index());
}

template <class T>
__global__ void bit_line_kernel(Problem<T> problem) {
  bit_line_thread(problem, thread_index());
}

template <class T, class CellType>
__global__ void solver_kernel(Problem<T> problem, CellType cell, T* workspace, int64_t threads) {
  solver_thread(problem, cell, workspace, threads, thread_index());
}

template <class T, class CellType>
__global__ void adjoint_kernel(Problem<T> problem, CellType cell, T* workspace, int64_t threads) {
  adjoint_thread(problem, cell, workspace, threads, thread_index());
}

}  // namespace

template <class T>
const char* queue_solve(const Problem<T>& problem, T* workspace, int64_t threads, int device, void* stream) {
  // This library links its own copy of the runtime, which must be told torch's device.
  cudaError_t status = cudaSetDevice(device);
  if (status != cudaSuccess) return cudaGetErrorString(status);
  const auto queue = static_cast<cudaStream_t>(stream);
  const auto word_blocks = unsigned(blocks_for(problem.crossbars * problem.shape.padded_rows()));
  const auto bit_blocks = unsigned(blocks_for(problem.crossbars * problem.shape.cols));
  const auto solver_blocks = unsigned(blocks_for(threads));
  with_cell<T>(problem.circuit, [&](auto cell) {
    word_line_kernel<<<word_blocks, kBlockThreads, 0, queue>>>(problem, cell);
    bit_line_kernel<<<bit_blocks, kBlockThreads, 0, queue>>>(problem);
    if (problem.gradients.of_currents) {
      adjoint_kernel<<<solver_blocks, kBlockThreads, 0, queue>>>(problem, cell, workspace, threads);
    } else {
      solver_kernel<<<solver_blocks, kBlockThreads, 0, queue>>>(problem, cell, workspace, threads);
    }
  });
  status = cudaGetLastError();
  return status == cudaSuccess ? nullptr : cudaGetErrorString(status);
}

template const char* queue_solve(const Problem<float>&, float*, int64_t, int, void*);
template const char* queue_solve(const Problem<double>&, double*, int64_t, int, void*);

}  // namespace xbar
