// Predictive recursion: weights that move part of the way to their posterior at every step.
#pragma once

#include "rows.h"

namespace jaxmono {

template <class T> class Recursion {
 public:
  static bool fits(Sizes<7> sizes) {
    const auto [weights, table, index, parts, least, new_weights, log_f] = sizes;
    return is_table(table, weights) && parts == index && least == 1 && new_weights == weights &&
           log_f == index;
  }

  void operator()(In<T> weights, In<T> table, In<int> index, In<T> parts, In<T> least,
                  Out<T> new_weights, Out<T> log_f) {
    const Index size = round_up(weights.size, 2 * kLanes<T>);
    rows_.open(table, weights.size, size, size);
    T* current = current_.filled(size, 0);
    std::copy(weights.begin(), weights.end(), current);
    const Vector<T> floor = splat(least[0]);
    const auto heights_at = [&](Index t) {
      return rows_[rows_.at(index[std::min(t, index.size - 1)], [&](T* row) {
        for (Index i = 0; i < size; i += kLanes<T>) store(row + i, exp_of(load(row + i)));
      })];
    };
    // One pass moves the weights and sums them for the next step. The first moves nothing.
    T part = 0, evidence = 0;
    const T* heights = index.size ? heights_at(0) : nullptr;
    for (Index t = 0; index.size; ++t) {
      // A point that no component allows has no posterior, and moves nothing.
      const T kept = evidence > 0 ? 1 - part : 1, gain = evidence > 0 ? part / evidence : 0;
      const T* next = heights_at(t);
      Vector<T> evidences[2] = {}, totals[2] = {};
      for (Index pair = 0; pair < size; pair += 2 * kLanes<T>) {
        for (int side = 0; side < 2; ++side) {
          const Index i = pair + side * kLanes<T>;
          const Vector<T> moved =
              greater(floor, load(current + i) * (kept + gain * load(heights + i)));
          store(current + i, moved);
          evidences[side] += moved * load(next + i);
          totals[side] += moved;
        }
      }
      if (t == index.size) break;
      heights = next, part = parts[t], evidence = sum_of(evidences[0] + evidences[1]);
      log_f[t] = evidence / sum_of(totals[0] + totals[1]);
    }
    take_logs(log_f);
    std::copy_n(current, weights.size, new_weights.data);
  }

 private:
  Rows<T, T> rows_;
  Scratch<T> current_;
};

}  // namespace jaxmono
