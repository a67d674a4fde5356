// The operators that give weights their cells' states, for mapping/encoding.py and mapping/methods/fit.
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

// The rows of a [3, count] table.
struct States {
  const double *places, *write_variances, *read_variances;
  int64_t count;

  explicit States(const Tensor& table) {
    STD_TORCH_CHECK(table.dim() == 2 && table.size(1) > 1, "states must be [3, at least two]");
    count = table.size(1), places = XBAR_ITEMS(double, table, 3 * count);
    write_variances = places + count, read_variances = write_variances + count;
  }

  // What a cell with a reach of one adds to the error by being in `state`, and not in the lowest.
  double noise(const Choice& choice, int64_t state) const {
    return choice.write_cost * (write_variances[state] - write_variances[0]) +
           choice.read_cost * (read_variances[state] - read_variances[0]);
  }

  // The weight of one slice with the least  stiffness * (weight - wanted)^2 + noise.
  double best(const Choice& choice, const Reach& slice, double wanted, double stiffness,
              const std::vector<int64_t>& jumps) const {
    const double change = wanted - choice.rest, reach = change > 0 ? slice.up : -slice.down;
    if (reach == 0) return choice.rest;
    const double place = change / reach;
    const int64_t above = state_below(places, count - 1, place) + 1;
    double least = INFINITY, chosen = 0;
    for (const int64_t jump : jumps) {
      const int64_t state = std::clamp<int64_t>(above + jump, 0, count - 1);
      const double missed = places[state] - place, error = stiffness * missed * missed + noise(choice, state);
      chosen = error < least ? places[state] : chosen;
      least = std::min(error, least);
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

Tensor expected_errors(Tensor goal, Tensor sensitivity, Tensor choices, Tensor reach, Tensor states,
                       Tensor gains) {
  STD_TORCH_CHECK(goal.dim() == 3 && gains.dim() == 3, "goal and gains must have three dimensions");
  const int64_t tiles = goal.size(0), rows = goal.size(1), width = goal.size(2), weights = goal.numel();
  const int64_t slices = count_slices(reach), trials = gains.size(0), columns = tiles * width;
  const States options(states);
  DigitSearch search(options.places, options.count, int(slices));
  const double* const wanted = XBAR_ITEMS(double, goal, weights);
  const double* const cost = XBAR_ITEMS(double, sensitivity, weights);
  const double* const factors = XBAR_ITEMS(double, gains, trials * columns);
  const Choice* const choice = items<Choice, double>(choices, weights, "choices");
  const Reach* const ends = items<Reach, double>(reach, weights * slices, "reach");
  Tensor result = torch::stable::new_zeros(goal, {2, trials, tiles, width});
  double* const missed = static_cast<double*>(result.mutable_data_ptr());
  double* const noise = missed + trials * columns;

  for (int64_t line = 0; line < tiles * rows; ++line) {
    for (int64_t trial = 0; trial < trials; ++trial) {
      int64_t sum = trial * columns + line / rows * width;
      for (int64_t k = line * width; k < (line + 1) * width; ++k, ++sum) {
        const Reach* const own = ends + k * slices;
        const double change = wanted[k] / factors[sum] - choice[k].rest;
        if (slices == 1) {  // as the search would, only sooner
          const double sides[] = {own->down, own->up}, toward = sides[change > 0];
          if (toward == 0) continue;
          const double place = std::min(std::abs(change) / toward, 1.0), *const places = options.places;
          int64_t state = state_below(places, options.count - 1, place);
          state += state + 1 < options.count && places[state + 1] - place < place - places[state];
          missed[sum] += cost[k] * toward * toward * (place - places[state]) * (place - places[state]);
          noise[sum] += toward * toward * options.noise(choice[k], state);
          continue;
        }
        Reach whole{0, 0};
        const double made = search.nearest(change, own);
        for (int64_t slice = 0; slice < slices; ++slice) {
          const int64_t digit = search.digits()[slice];
          const double toward = digit > 0 ? own[slice].up : own[slice].down;
          noise[sum] += toward * toward * options.noise(choice[k], std::abs(digit));
          whole.up += own[slice].up, whole.down += own[slice].down;
        }
        const double left = std::clamp(change, -whole.down, whole.up) - made;
        missed[sum] += cost[k] * left * left;
      }
    }
  }
  return result;
}

Tensor round_rows(Tensor wanted, Tensor before, Tensor coupling, Tensor stiffness, Tensor choices,
                  Tensor reach, Tensor states, std::vector<int64_t> jumps) {
  STD_TORCH_CHECK(wanted.dim() == 3, "wanted must be [groups, rows, outputs]");
  const int64_t rows = wanted.size(1), outputs = wanted.size(2), lines = wanted.size(0) * rows;
  const int64_t slices = count_slices(reach);
  const States options(states);
  DigitSearch search(options.places, options.count, int(slices));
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
      own[k] = slices == 1 ? options.best(*choice, *ends, own[k], stiff[line], jumps)
                           : choice->rest + search.nearest(own[k] - choice->rest, ends);
    }
  }
  return result;
}

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(torch_xbar, CPU, m) {
  m.impl("nearest_digits", TORCH_BOX(&nearest_digits));
  m.impl("expected_errors", TORCH_BOX(&expected_errors));
  m.impl("round_rows", TORCH_BOX(&round_rows));
}

}  // namespace xbar
