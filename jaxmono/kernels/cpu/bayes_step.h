// A single Bayes step, straight from the log-weights and one row of the table.
//
// The largest log-weight is about 0, so the weights can be summed as they are, with no pass to
// find their peak. That leaves one pass for the score and one for the new log-weights.
#pragma once

#include <cmath>
#include <vector>

#include "logarithms.h"

namespace jaxmono {

// Call `visit(i, read)` for each vector of `size` members. `read(array, filler)` loads it.
template <class T, class Visit>
[[gnu::always_inline]] inline void for_each_vector(Index size, Visit visit) {
  Index i = 0;
  for (; i + kLanes<T> <= size; i += kLanes<T>)
    visit(i, [&](In<T> array, T) { return load(&array[i]); });
  if (i == size) return;
  visit(i, [&](In<T> array, T filler) {
    Vector<T> values = splat(filler);
    for (Index k = i; k < size; ++k) values[k - i] = array[k];
    return values;
  });
}

// The exponentials of a table's rows. Each is worked out when a step first needs it, and kept
// while the following streams of the batch share that table.
template <class T> class RowHeights {
 public:
  // Empty if an entry is NaN or above `kHighest`.
  In<T> of(In<T> table, Index row, Index size) {
    if (table_ != &table[0]) {
      table_ = &table[0], rows_.resize(table.size / size);
      for (auto& heights : rows_) heights.clear();
    }
    std::vector<T>& heights = rows_[row];
    if (heights.empty()) {
      heights.resize(size + kLanes<T>);
      auto sound = Vector<T>{} == Vector<T>{};
      for_each_vector<T>(size, [&](Index i, auto read) {
        const Vector<T> logs = read(In<T>{&table[row * size], size}, 0);
        sound &= logs < kHighest;
        store(&heights[i], exp_of(logs));  // an error here would recur at every step
      });
      if (true_lanes(~sound)) heights.clear();
    }
    return {heights.data(), heights.empty() ? 0 : size};
  }

 private:
  // In float32 no weight is less than e^-87. Times such a height, that is still nothing beside the
  // least sum that a step accepts.
  static constexpr T kHighest = 20;

  const T* table_ = nullptr;
  std::vector<std::vector<T>> rows_;
};

// False, with nothing written, if a sum is NaN or too far from 1, as when no member allows the
// point. The new log-weights may be the same memory as the old ones, or empty.
template <class T> bool bayes_step(In<T> head, In<T> rest, In<T> row, In<T> heights,
                                   Out<T> new_head, Out<T> new_rest, T& log_f) {
  // A weight's log is rounded before its exponential is taken. Up to this size, that costs 2e-6 in
  // float32. Below `kOverflow`, a weight times a height stays finite.
  constexpr T kFarthest = 30, kOverflow = 60, kNothing = -kInfinity<T>;
  if (heights.size == 0) return false;
  Vector<T> before{}, after{};
  auto sound = before == before;
  for_each_vector<T>(head.size, [&](Index, auto read) {
    const Vector<T> logs = read(head, kNothing) + read(rest, 0), weights = quick_exp_of(logs);
    sound &= logs < kOverflow;
    before += weights, after += weights * read(heights, 0);
  });
  if (true_lanes(~sound)) return false;
  const T log_before = std::log(sum_of(before)), log_after = std::log(sum_of(after));
  if (!(std::abs(log_before) < kFarthest && std::abs(log_after) < kFarthest)) return false;
  log_f = std::log(sum_of(after) / sum_of(before));

  // The sum may drift this far before it is brought back to 1, so most steps need no shift.
  const T shift = std::abs(log_after) > T(bit_length(head.size)) / 2 ? std::round(log_after) : 0;
  for_each_vector<T>(new_head.size, [=](Index i, auto read) {
    auto joint = LongSum<Vector<T>>{read(head, kNothing), read(rest, 0)}.plus(read(row, 0));
    if (shift != 0) joint = joint.plus(splat(-shift));
    // Dekker's shorter two-sum. Where a head is below its rest, it loses a rounding of that rest.
    const Vector<T> heads = joint.head + joint.rest;
    const Vector<T> rests = heads > kNothing ? joint.rest - (heads - joint.head) : Vector<T>{};
    if (i + kLanes<T> <= head.size) return store(&new_head[i], heads), store(&new_rest[i], rests);
    for (Index k = i; k < head.size; ++k) new_head[k] = heads[k - i], new_rest[k] = rests[k - i];
  });
  return true;
}

}  // namespace jaxmono
