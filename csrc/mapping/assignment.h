// The linear assignment problem, by shortest augmenting paths (Jonker and Volgenant, Computing 38, 1987).
//
// Places join one at a time. Each searches for the cheapest chain of exchanges that ends at a free item, with
// costs made non-negative by a price on every place and item. The search looks at a vector of items a step.
#pragma once

#include "../cpu/simd.h"
#include "kernel.h"

namespace xbar {
inline namespace XBAR_TARGET {

constexpr int kDoubleLanes = Lanes<Doubles>::width;

// Every lane gets the least of them.
template <int apart = kDoubleLanes / 2>
XBAR_INLINE Doubles least_of(Doubles x) {
  if constexpr (apart == 0) return x;
  else return least_of<apart / 2>(smaller(x, shuffled<[](int lane) { return lane ^ apart; }>(x, x)));
}

// Item numbers are kept as doubles too, so that one comparison selects a distance and its number.
struct Search {
  int64_t size, vectors;
  // For each item: its price, or minus infinity once it is reached or if it is padding; its distance so far,
  // which is infinite for those; the place that gave that; and its rank among equals, free items first.
  Doubles *price, *distance, *from, *rank;

  // Tries the items through `place`. Returns the nearest one's rank, and leaves its distance in `base`.
  XBAR_INLINE double step(const double* cost, double place, double& base) const {
    Doubles nearest = INFINITY - Doubles{}, first = nearest;
    const auto visit = [&](int64_t k, Doubles own) {
      const Doubles through = base + own - price[k];
      from[k] = through < distance[k] ? place - Doubles{} : from[k];
      nearest = smaller(nearest, distance[k] = smaller(through, distance[k]));
    };
    const int64_t whole = size / kDoubleLanes;
    for (int64_t k = 0; k < whole; ++k) visit(k, Lanes<Doubles>::load(cost + k * kDoubleLanes, kDoubleLanes));
    if (whole < vectors) visit(whole, Lanes<Doubles>::load(cost + whole * kDoubleLanes, size % kDoubleLanes));
    nearest = least_of(nearest);
    for (int64_t k = 0; k < vectors; ++k) {
      first = smaller(first, distance[k] == nearest ? rank[k] : INFINITY - Doubles{});
    }
    base = nearest[0];
    return least_of(first)[0];
  }
};

// Gives each of `size` places an item. Returns false if the costs are not finite.
XBAR_FUNCTION bool assign(const double* cost, int64_t stride, int64_t size, int64_t* chosen,
                          double* scratch) {
  const int64_t vectors = (size + kDoubleLanes - 1) / kDoubleLanes, padded = vectors * kDoubleLanes;
  const auto array = [&](int which) { return scratch + which * padded; };
  double *const open_price = array(0), *const distance = array(1), *const from = array(2);
  double *const rank = array(3), *const price = array(4), *const place_price = array(5);
  double *const holder = array(6), *const reached = array(7), *const reached_at = array(8);
  const auto in_lanes = [](double* values) { return reinterpret_cast<Doubles*>(values); };
  const Search search{size,           vectors,       in_lanes(open_price), in_lanes(distance),
                      in_lanes(from), in_lanes(rank)};

  // Starting from the cheapest that each item can be had for shortens the searches.
  for (int64_t item = 0; item < padded; ++item) {
    price[item] = item < size ? INFINITY : -INFINITY, rank[item] = double(item), from[item] = 0;
  }
  for (int64_t place = 0; place < size; ++place) {
    const double* const own = cost + place * stride;
    double least = INFINITY, zero = 0;
    for (int64_t item = 0; item < size; ++item) least = smaller(least, own[item]), zero += 0 * own[item];
    if (zero != 0) return false;
    for (int64_t item = 0; item < size; ++item) price[item] = smaller(price[item], own[item] - least);
  }

  for (int64_t start = 0; start < size; ++start) {
    for (int64_t item = 0; item < padded; ++item) open_price[item] = price[item], distance[item] = INFINITY;
    int64_t place = start, item = 0, count = 0;
    double length = place_price[start] = 0;
    for (bool is_taken = true; is_taken; ++count) {
      length -= place_price[place];
      item = int64_t(search.step(cost + place * stride, double(place), length));
      if (!(length < INFINITY)) return false;
      if ((is_taken = item >= padded)) place = int64_t(holder[item -= padded]);
      reached[count] = double(item), reached_at[count] = length;
      open_price[item] = -INFINITY, distance[item] = INFINITY;
    }
    place_price[start] = length;
    for (int64_t k = 0; k + 1 < count; ++k) {
      const int64_t passed = int64_t(reached[k]);
      price[passed] -= length - reached_at[k], place_price[int64_t(holder[passed])] += length - reached_at[k];
    }
    rank[item] += double(padded);
    do {
      place = int64_t(holder[item] = from[item]);
      const int64_t given_up = place == start ? 0 : chosen[place];
      chosen[place] = item, item = given_up;
    } while (place != start);
  }
  return true;
}

}  // namespace XBAR_TARGET
}  // namespace xbar
