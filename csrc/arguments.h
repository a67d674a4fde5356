// Checking an operator's tensors before a kernel gets their memory.
#pragma once

#include <torch/csrc/stable/tensor.h>

#include <optional>
#include <type_traits>

namespace xbar {

// A tensor on the CPU as `count` items, each one number or a struct of `Field`s. No tensor gives null.
template <class Item, class Field = float>
const Item* items(const std::optional<torch::stable::Tensor>& tensor, int64_t count, const char* name) {
  using torch::headeronly::ScalarType;
  if (!tensor) return nullptr;
  using Number = std::conditional_t<std::is_arithmetic_v<Item>, Item, Field>;
  constexpr ScalarType type = std::is_same_v<Number, int64_t>   ? ScalarType::Long
                              : std::is_same_v<Number, int32_t> ? ScalarType::Int
                              : std::is_same_v<Number, bool>    ? ScalarType::Bool
                              : std::is_same_v<Number, double>  ? ScalarType::Double
                                                                : ScalarType::Float;
  constexpr int64_t numbers = sizeof(Item) / sizeof(Number);
  STD_TORCH_CHECK(tensor->is_cpu() && tensor->is_contiguous() && tensor->scalar_type() == type &&
                      tensor->numel() == count * numbers,
                  name, " has the wrong size, dtype, device or layout");
  return static_cast<const Item*>(tensor->const_data_ptr());
}

#define XBAR_ITEMS(Item, tensor, count) items<Item>(tensor, count, #tensor)

}  // namespace xbar
