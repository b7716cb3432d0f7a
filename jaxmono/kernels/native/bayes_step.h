// A single Bayes step, straight from the log-weights and with nothing to prepare.
//
// The largest log-weight is about 0, so the weights can be summed as they are, with no pass to
// find their peak. That leaves one pass for the score and one for the new log-weights.
#pragma once

#include <cmath>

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

// False, with nothing written, if a sum is NaN or too far from 1, as when no member allows the
// point. The new log-weights may be the same memory as the old ones, or empty.
template <class T>
bool bayes_step(In<T> head, In<T> rest, In<T> row, Out<T> new_head, Out<T> new_rest, T& log_f) {
  // A weight's log is rounded before its exponential is taken. Up to this size, that costs 2e-6 in
  // float32. Anything that overflows on the way to a sum is larger than `kOverflow`.
  constexpr T kFarthest = 30, kOverflow = 80, kNothing = -kInfinity<T>;
  Vector<T> before{}, after{};
  auto sound = before == before;
  for_each_vector<T>(head.size, [&](Index, auto read) {
    const Vector<T> heads = read(head, kNothing), rests = read(rest, 0);
    const Vector<T> old = heads + rests, joint = (heads + read(row, 0)) + rests;
    sound &= greater(old, joint) < kOverflow;
    before += quick_exp_of(old), after += quick_exp_of(joint);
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
    joint = joint.tidy();
    if (i + kLanes<T> <= head.size)
      return store(&new_head[i], joint.head), store(&new_rest[i], joint.rest);
    for (Index k = i; k < head.size; ++k)
      new_head[k] = joint.head[k - i], new_rest[k] = joint.rest[k - i];
  });
  return true;
}

}  // namespace jaxmono
