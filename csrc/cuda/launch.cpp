// Registers the CUDA kernel, which runs on torch's current stream of the tensors' device.
#include <torch/csrc/stable/accelerator.h>

#include "../operator.h"
#include "kernels.h"
#include "threads.h"

namespace xbar {
namespace {

constexpr int64_t kWorkspaceBytes = int64_t(1) << 30;

struct Cuda {
  template <class T>
  static void run(const Problem<T>& problem, const Tensor& like) {
    const int32_t device = like.get_device_index();
    const torch::stable::accelerator::DeviceGuard guard(device);
    void* stream = nullptr;
    TORCH_ERROR_CODE_CHECK(aoti_torch_get_current_cuda_stream(device, &stream));
    const int64_t threads = solver_threads(problem, kWorkspaceBytes);
    // Torch's allocator orders reuse by stream, so freeing this before the kernel ends is safe.
    Tensor workspace = torch::stable::new_empty(like, {problem.workspace_size(), threads});
    const char* failure =
        queue_solve(problem, static_cast<T*>(workspace.mutable_data_ptr()), threads, device, stream);
    STD_TORCH_CHECK(!failure, "the crossbar solver's CUDA kernel did not launch: ", failure);
  }
};

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(torch_xbar, CUDA, m) {
  m.impl("solve", TORCH_BOX(&solve<Cuda>));
  m.impl("adjoint", TORCH_BOX(&adjoint<Cuda>));
}

}  // namespace xbar
