// Predictive recursion: weights that move part of the way to their posterior at every step.

#include "stepping.h"

extern "C" __global__ void recur(const Call call) {
  const Learner learner(call);
  const auto table = learner.rows(call.heights);
  const Span<const Real> parts = call.parts[learner.stream];
  const Real least = call.least[learner.stream][0];
  Members weights = learner.rows(call.before)[0];
  learner.take_steps(rows_in(call.heights), [&](int time, int row) {
    const Members heights = table[row];
    Real evidence = 0;
    for_each_member([&](int k) { evidence = fma(weights[k], heights[k], evidence); });
    evidence = sum_across<kLanes>(evidence);
    const Real total = sum_of_members([&](int k) { return weights[k]; });
    // A point that no component allows has no posterior. A card keeps subnormal numbers.
    const bool is_impossible = evidence < kTiny<Real>;
    const Real part = is_impossible ? 0 : parts[time];
    const Real gain = part / (is_impossible ? 1 : evidence);
    // The padding rises to the floor, which is far too little to change the total.
    for_each_member([&](int k) {
      const Real moved = weights[k] * fma(gain, heights[k], 1 - part);
      weights[k] = moved < least ? least : moved;
    });
    return Score{is_impossible ? 0 : evidence, total, 0};
  });
  learner.keep(0, weights);
}
