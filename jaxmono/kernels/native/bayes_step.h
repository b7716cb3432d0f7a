// A single Bayes step, straight from the log-weights and with nothing to prepare.
#pragma once

#include <cmath>

#include "rows.h"

namespace jaxmono {

template <class T> class BayesStep {
 public:
  // False, with nothing written, if the step is too odd for this: a NaN, a point that no member
  // allows, or logs so large that they have no units digit. The new log-weights may be the same
  // memory as the old ones, or empty.
  bool operator()(In<T> head, In<T> rest, In<T> row, Out<T> new_head, Out<T> new_rest, T& log_f) {
    const Index size = round_up(head.size, kLanes<T>);
    T *heads = heads_.reserve(size), *rests = rests_.reserve(size), *scores = scores_.reserve(size);
    copy_padded(head, head.end(), heads, size);
    copy_padded(row, row.end(), scores, size);
    std::fill(std::copy(rest.begin(), rest.end(), rests), rests + size, 0);

    Vector<T> tops = splat(-kInfinity<T>), new_tops = tops;
    auto sound = tops == tops;
    for (Index i = 0; i < size; i += kLanes<T>) {
      const Vector<T> joint = load(heads + i) + load(scores + i);
      tops = greater(load(heads + i), tops), new_tops = greater(joint, new_tops);
      sound &= joint < kInfinity<T>;
    }
    const T peak = greatest_of(tops), new_peak = greatest_of(new_tops);
    if (true_lanes(~sound) || !(std::abs(peak) < kLargest && std::abs(new_peak) < kLargest))
      return false;

    Vector<T> before{}, after{};
    for (Index i = 0; i < size; i += kLanes<T>) {
      const LongSum<Vector<T>> old{load(heads + i), load(rests + i)};
      const auto joint = old.plus(load(scores + i)).plus(splat(-new_peak)).tidy();
      before += exp_of((old.head - peak) + old.rest), after += exp_of(joint.head);
      store(heads + i, joint.head), store(rests + i, joint.rest);
    }
    log_f = (new_peak - peak) + std::log(sum_of(after) / sum_of(before));
    std::copy_n(heads, new_head.size, new_head.data);
    std::copy_n(rests, new_rest.size, new_rest.data);
    return true;
  }

 private:
  // Below this size a log's rounding error is under 1, so a peak is near enough to shift by.
  static constexpr T kLargest = Format<T>::kWhole;

  Scratch<T> heads_, rests_, scores_;
};

}  // namespace jaxmono
