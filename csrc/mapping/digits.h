// Chooses the states of a weight's cells, one for each slice, that bring it nearest to a wanted value.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

namespace xbar {

constexpr int kMostSlices = 24;

// How far a slice can raise and lower its weight, from where all of its healthy cells are at their lowest.
struct Reach {
  double up, down;
};

// The highest of the states up to `last` whose place is at most `place`. They are often evenly spaced.
inline int64_t state_below(const double* places, int64_t last, double place) {
  if (!(place < 1)) return last;
  const int64_t guess = int64_t(std::max(place, 0.0) * double(last));
  if (guess < last && places[guess] <= place && place < places[guess + 1]) return guess;
  return std::upper_bound(places + 1, places + last + 1, place) - places - 1;
}

// A digit is the number of the state of the cell that raises the weight, or minus that of the one that
// lowers it. A pair offers many ways to one value. Smaller digits draw less current, so they are tried
// first, from the highest slice down, and the first that come within half the finest step are kept.
class DigitSearch {
 public:
  // `places` are the states, rising from 0 to 1.
  DigitSearch(const double* places, int64_t states, int slices)
      : places_(places), last_(states - 1), slices_(slices) {
    for (int64_t state = 0; state < last_; ++state)
      step_ = std::min(step_, places[state + 1] - places[state]);
  }

  // Returns the change that `digits()` then make.
  double nearest(double change, const Reach* reach) {
    reach_ = reach, least_ = INFINITY, missed_ = change, enough_ = 0, visits_ = 0;
    Reach later{0, 0};
    for (int slice = slices_ - 1; slice >= 0; --slice) {
      later_[slice] = later, best_[slice] = 0;
      later.up += reach[slice].up, later.down += reach[slice].down;
      if (enough_ == 0) enough_ = std::max(reach[slice].up, reach[slice].down) * step_ / 2;
    }
    descend(0, change);
    return change - missed_;
  }

  const int64_t* digits() const { return best_; }

 private:
  // Only a long word with a gap in it can branch this often.
  static constexpr int kMostVisits = 1024;

  void descend(int slice, double left) {
    // Digits count toward `left` here. With uneven states, those beyond the nearest two may do better.
    const int sign = left > 0 ? 1 : -1;
    const double toward = left > 0 ? reach_[slice].up : reach_[slice].down;
    const double away = left > 0 ? reach_[slice].down : reach_[slice].up;
    const auto is_promising = [&](int64_t digit) {
      if (digit > (toward > 0 ? last_ : 0) || digit < (away > 0 ? -last_ : 0)) return false;
      return attempt(slice, sign * digit,
                     left - sign * (digit > 0 ? toward : -away) * places_[std::abs(digit)]);
    };
    const int64_t below = toward > 0 ? state_below(places_, last_, std::abs(left) / toward) : 0;
    bool lower = is_promising(below), higher = true;
    if (slice + 1 == slices_) is_promising(below + 1);
    for (int64_t k = 1; (lower || higher) && least_ > enough_ && slice + 1 < slices_; ++k) {
      higher = higher && is_promising(below + k);
      lower = lower && least_ > enough_ && is_promising(below - k);
    }
  }

  // False if no later digits could make this one the best so far.
  bool attempt(int slice, int64_t digit, double left) {
    const double beyond = std::max({left - later_[slice].up, -left - later_[slice].down, 0.0});
    if (!(beyond < least_) || ++visits_ > kMostVisits) return false;
    tried_[slice] = digit;
    if (slice + 1 < slices_) {
      descend(slice + 1, left);
    } else {
      least_ = beyond, missed_ = left;
      std::copy_n(tried_, slices_, best_);
    }
    return true;
  }

  const double* places_;
  int64_t last_;
  int slices_, visits_ = 0;
  const Reach* reach_ = nullptr;
  double step_ = 1, least_ = 0, missed_ = 0, enough_ = 0;
  Reach later_[kMostSlices] = {};
  int64_t tried_[kMostSlices] = {}, best_[kMostSlices] = {};
};

}  // namespace xbar
