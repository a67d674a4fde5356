// Spreads independent tasks over torch's threads, each with scratch memory of its own.
#pragma once

#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <algorithm>
#include <atomic>

namespace xbar {

// Calls `run(task, scratch)` for each task. `scratch` has `bytes` bytes, aligned to 64 as torch's memory is.
template <class Run>
void for_each_task(int64_t tasks, int64_t bytes, const torch::stable::Tensor& like, const Run& run) {
  if (tasks == 0) return;
  const int64_t workers = std::min<int64_t>(torch::stable::get_num_threads(), tasks);
  const int64_t share = (bytes + 63) / 64 * 64;
  torch::stable::Tensor scratch =
      torch::stable::new_empty(like, {workers, share}, torch::headeronly::ScalarType::Byte);
  char* const memory = static_cast<char*>(scratch.mutable_data_ptr());
  const int64_t step = std::max<int64_t>(tasks / (16 * workers), 1);
  std::atomic<int64_t> next{0};
  torch::stable::parallel_for(0, workers, 1, [&](int64_t worker, int64_t) {
    for (int64_t begin; (begin = next.fetch_add(step)) < tasks;) {
      for (int64_t task = begin; task < std::min(begin + step, tasks); ++task) {
        run(task, memory + worker * share);
      }
    }
  });
}

}  // namespace xbar
