// Online gradient descent on the logits of a mixture's weights, by Adam.

#include "stepping.h"

// Terms in proportion to the exponentials of some logs.
struct Softened {
  Members terms;
  Real peak, sum;

  template <class Log> explicit Softened(Log log_of) {
    // A peak drops NaN, but the sum does not. It is finite, so that logs of 0 give terms of 0.
    peak = max(greatest_of_members(log_of), -1 / kTiny<Real>);
    for_each_member([&](int k) { terms[k] = quick_exp(log_of(k) - peak); });
    sum = sum_of_members([&](int k) { return terms[k]; });
  }
};

// The state is the logits, and then Adam's two moments.
extern "C" __global__ void descend(const Call call) {
  const Learner learner(call);
  const auto table = learner.rows(call.scores), before = learner.rows(call.before);
  const Span<const Real> rates = call.rates[learner.stream];
  const Span<const Real> unbiasing = call.unbiasing[learner.stream];
  Members logits = before[0], means = before[1], squares = before[2];
  learner.take_steps(rows_in(call.scores), [&](int time, int row) {
    const Members scores = table[row];
    const Softened prior([&](int k) { return logits[k]; });
    const Softened joint([&](int k) { return logits[k] + scores[k]; });
    // The gradient is the weights less their posterior, if there is one.
    const bool has_posterior = joint.sum > 0;
    const Real scale = quick_inverse(prior.sum), joint_scale = quick_inverse(joint.sum);
    const Real rate = rates[time], unbias = unbiasing[time];
    for_each_member([&](int k) {
      const Real slope = has_posterior ? prior.terms[k] * scale - joint.terms[k] * joint_scale : 0;
      means[k] = fma(Real(1 - kFirstDecay), slope, Real(kFirstDecay) * means[k]);
      squares[k] = fma(Real(1 - kSecondDecay) * slope, slope, Real(kSecondDecay) * squares[k]);
      const Real size = quick_sqrt(squares[k] * unbias) + Real(kLeastSize);
      logits[k] = fma(-rate * means[k], quick_inverse(size), logits[k]);
    });
    return Score{joint.sum, prior.sum, joint.peak - prior.peak};
  });
  learner.keep(0, logits), learner.keep(1, means), learner.keep(2, squares);
}
