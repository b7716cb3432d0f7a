// What the learners that step share. A few lanes own a stream from its first step to its last.
#pragma once

#include "members.h"

// A step's score is `shift + log(top / bottom)`.
struct Score {
  Real top, bottom, shift;
};

class Learner {
 public:
  // Lanes that only fill the last warp must still meet the others, so they repeat the last stream.
  explicit Learner(const Call& call)
      : call_(call), thread_(call), stream(min(thread_.stream, call.streams - 1)) {}

  int lane() const { return threadIdx.x % kLanes; }

  Dealt<const Pack> rows(const Batch<const Real>& array) const {
    return {array.as<const Pack>(stream), lane()};
  }

  // Write a row of the last state.
  void keep(int row, const Members& values) const {
    if (!thread_.idle) Dealt(call_.after.as<Pack>(stream), lane()).write(row, values);
  }

  // Call `step(time, row)` for each step, and write the scores that it returns. Each lane reads one
  // step's row, and takes one step's log.
  template <class Step> void take_steps(int rows, Step step) const {
    const Span<const int> steps = call_.steps[stream];
    for (int first = 0; first < steps.size; first += kLanes) {
      const int time = first + lane();
      const int own_row = clamp(steps[min(time, steps.size - 1)], 0, rows - 1);
      Score own{};
#pragma unroll 1
      for (int turn = 0; turn < min(kLanes, steps.size - first); ++turn) {
        const Score score = step(first + turn, from_lane<kLanes>(own_row, turn));
        if (turn == lane()) own = score;
      }
      const Real log_f = own.shift + log(own.top / own.bottom);
      if (time < steps.size && !thread_.idle) call_.log_f[stream][time] = log_f;
    }
  }

 private:
  const Call& call_;
  const Thread thread_;

 public:
  const Index stream;
};

// How many rows an array has.
inline int rows_in(const Batch<const Real>& array) { return int(array.size) / (kEach * kLanes); }
