// Lets Ctrl-C end a long solve. Python runs signal handlers only when asked, on its main thread.
#pragma once

#include <Python.h>

#include <atomic>
#include <chrono>
#include <thread>

#include "kernel.h"

namespace xbar {

class Interrupt final : public Stop {
 public:
  bool operator()() override {
    if (std::this_thread::get_id() == caller_ && Clock::now() >= next_poll_ && !stopped_) poll();
    return stopped_.load(std::memory_order_relaxed);
  }
  void stop() { stopped_ = true; }
  bool on_calling_thread() const { return std::this_thread::get_id() == caller_; }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds kPeriod{100};

  void poll() {
    const PyGILState_STATE gil = PyGILState_Ensure();
    if (PyErr_CheckSignals() != 0) {
      // Torch's dispatcher would lose the exception, so Python raises it once the operator returns.
      auto* error = new Error;
      PyErr_Fetch(&error->type, &error->value, &error->traceback);
      if (Py_AddPendingCall(reraise, error) != 0) {
        reraise(error);
        PyErr_WriteUnraisable(nullptr);
      }
      stop();
    }
    PyGILState_Release(gil);
    next_poll_ = Clock::now() + kPeriod;
  }

  struct Error {
    PyObject *type, *value, *traceback;
  };

  static int reraise(void* pending) {
    auto* error = static_cast<Error*>(pending);
    PyErr_Restore(error->type, error->value, error->traceback);
    delete error;
    return -1;
  }

  const std::thread::id caller_ = std::this_thread::get_id();
  Clock::time_point next_poll_ = Clock::now() + kPeriod;
  std::atomic<bool> stopped_{false};
};

}  // namespace xbar
