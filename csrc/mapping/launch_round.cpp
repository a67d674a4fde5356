// The operators that give weights their cells' states: nearest_digits, and round_rows, the inner loop of
// mapping/methods/fit/rounding.py.
#include <algorithm>
#include <cmath>

#include "../arguments.h"
#include "../operator.h"
#include "digits.h"

namespace xbar {
namespace {

// The fields of `Choices` in mapping/methods/fit/states.py, but for the reach.
struct Choice {
  double rest, compensated, write_cost, read_cost;
};

struct States {
  const double *places, *write_variances, *read_variances;
  int64_t count;
  const std::vector<int64_t>& jumps;

  // The weight of one slice with the least  stiffness * (weight - wanted)^2 + noise.
  double best(const Choice& choice, const Reach& slice, double wanted, double stiffness) const {
    const double change = wanted - choice.rest, reach = change > 0 ? slice.up : -slice.down;
    if (reach == 0) return choice.rest;
    const double place = change / reach;
    const int64_t above = std::lower_bound(places, places + count - 1, place) - places;
    double least = INFINITY, chosen = 0;
    for (const int64_t jump : jumps) {
      const int64_t state = std::clamp<int64_t>(above + jump, 0, count - 1);
      const double error = stiffness * (places[state] - place) * (places[state] - place) +
                           choice.write_cost * write_variances[state] +
                           choice.read_cost * read_variances[state];
      if (error < least) least = error, chosen = places[state];
    }
    return choice.rest + reach * chosen;
  }
};

int count_slices(const Tensor& reach) {
  const int64_t slices = reach.dim() < 2 ? 0 : reach.size(reach.dim() - 2);
  STD_TORCH_CHECK(slices > 0 && slices <= kMostSlices, "reach must be [..., 1 to 24 slices, 2]");
  return int(slices);
}

Tensor nearest_digits(Tensor change, Tensor reach, Tensor places) {
  STD_TORCH_CHECK(places.numel() > 1, "there must be at least two places");
  const int64_t weights = change.numel(), slices = count_slices(reach);
  const double* const wanted = XBAR_ITEMS(double, change, weights);
  const Reach* const ends = items<Reach, double>(reach, weights * slices, "reach");
  DigitSearch search(XBAR_ITEMS(double, places, places.numel()), places.numel(), int(slices));
  Tensor result = torch::stable::new_empty(change, {weights, slices}, ScalarType::Long);
  int64_t* const digits = static_cast<int64_t*>(result.mutable_data_ptr());
  for (int64_t k = 0; k < weights; ++k) {
    search.nearest(wanted[k], ends + k * slices);
    std::copy_n(search.digits(), slices, digits + k * slices);
  }
  return result;
}

Tensor round_rows(Tensor wanted, Tensor before, Tensor coupling, Tensor stiffness, Tensor choices,
                  Tensor reach, Tensor states, std::vector<int64_t> jumps) {
  STD_TORCH_CHECK(wanted.dim() == 3 && states.dim() == 2 && states.size(1) > 1,
                  "wanted must be [groups, rows, outputs] and states [3, states]");
  const int64_t rows = wanted.size(1), outputs = wanted.size(2), lines = wanted.size(0) * rows;
  const int64_t count = states.size(1), slices = count_slices(reach);
  const double* const table = XBAR_ITEMS(double, states, 3 * count);
  const States options{table, table + count, table + 2 * count, count, jumps};
  DigitSearch search(table, count, int(slices));
  const double* const old = XBAR_ITEMS(double, before, lines * outputs);
  const double* const stiff = XBAR_ITEMS(double, stiffness, lines);
  const double* const pull = XBAR_ITEMS(double, coupling, lines * rows);
  const Choice* choice = items<Choice, double>(choices, lines * outputs, "choices");
  const Reach* ends = items<Reach, double>(reach, lines * outputs * slices, "reach");
  Tensor result = torch::stable::new_empty(wanted, {wanted.size(0), rows, outputs});
  double* const weights = static_cast<double*>(result.mutable_data_ptr());
  std::copy_n(XBAR_ITEMS(double, wanted, lines * outputs), lines * outputs, weights);

  for (int64_t line = 0; line < lines; ++line) {
    double* const own = weights + line * outputs;
    const int64_t row = line % rows;
    for (int64_t earlier = 0; earlier < row; ++earlier) {
      const double share = pull[line * rows + earlier];
      const int64_t start = (line - row + earlier) * outputs;
      for (int64_t k = 0; k < outputs; ++k) own[k] -= share * (weights[start + k] - old[start + k]);
    }
    for (int64_t k = 0; k < outputs; ++k, ++choice, ends += slices) {
      if (choice->compensated) continue;
      own[k] = slices == 1 ? options.best(*choice, *ends, own[k], stiff[line])
                           : choice->rest + search.nearest(own[k] - choice->rest, ends);
    }
  }
  return result;
}

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(torch_xbar, CPU, m) {
  m.impl("nearest_digits", TORCH_BOX(&nearest_digits));
  m.impl("round_rows", TORCH_BOX(&round_rows));
}

}  // namespace xbar
