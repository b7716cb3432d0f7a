// A Bayes mixture that moves a share of some members' weight to the prior after every step.
//
// A member can fall any distance behind and still matter later. So each weight is a mantissa with
// an exponent of its own, which has the range of logs and needs no exponential a step. Exponents
// are whole numbers in floats. A weight of 0 has a positive mantissa too, and the exponent
// `kNothing` or less.

#include "stepping.h"

struct Amount {
  Real mantissa, exponent;

  // The same amount with a mantissa in [1, 2). It must be positive and normal.
  Amount normalised() const {
    const int own = exponent_of(mantissa);
    return {mantissa * power_of_two<Real>(-own), exponent + Real(own)};
  }

  // Any number from 0 to 1. A subnormal one counts as 0, as it does on a CPU.
  static Amount of(Real value) {
    return value >= kTiny<Real> ? Amount{value, 0}.normalised() : Amount{1, Real(kNothing)};
  }

  // Its value over 2 to some power, which is at least its exponent.
  Real over(Real top) const {
    // This sum's last bits hold the whole number, which is quicker than a conversion.
    constexpr Real kRounder = 1.5 / kEpsilon<Real>;
    const Real gap = max(exponent - top, -Real(kBias<Real>));
    return mantissa * power_of_two<Real>(low_word(gap + (kRounder + kBias<Real>)) - kBias<Real>);
  }

  Amount operator*(Amount other) const {
    return {mantissa * other.mantissa, exponent + other.exponent};
  }

  Amount operator+(Amount other) const {
    const Real top = max(exponent, other.exponent);
    return Amount{over(top) + other.over(top), top}.normalised();
  }
};

struct Amounts {
  Members mantissas, exponents;

  Amount operator[](int k) const { return {mantissas[k], exponents[k]}; }
  void set(int k, Amount amount) { mantissas[k] = amount.mantissa, exponents[k] = amount.exponent; }

  // The sum over the members from some one on. A lane's k-th is among them if k >= `first`.
  Amount total(int first = 0) const {
    const auto own = [&](int k) {
      return Amount{mantissas[k], k >= first ? exponents[k] : Real(kNothing)};
    };
    const Real top = greatest_of_members([&](int k) { return own(k).exponent; });
    return {sum_of_members([&](int k) { return own(k).over(top); }), top};
  }
};

// Each row of the table has three parts: mantissas, exponents, and what rounding took from those
// mantissas. Without the last, a row's rounding error would recur at every step that takes it.
extern "C" __global__ void share(const Call call) {
  const Learner learner(call);
  const auto table = learner.rows(call.table), before = learner.rows(call.before);
  const Span<const Real> shares = call.shares[learner.stream];
  const int donor = call.first_donor[learner.stream][0];
  const int first_donor = (donor - learner.lane() + kLanes - 1) / kLanes;  // among this lane's
  const bool all_give = !lanes_where(donor > 0);
  const Amounts prior{before[2], before[3]};
  Amounts weights{before[0], before[1]};
  Amount total = weights.total();
  // This turns NaN, and stays so, once a weight, a score or a share is unsound.
  Real penalty = 0 * (total.mantissa + prior.total().mantissa);
  learner.take_steps(rows_in(call.table) / 3, [&](int time, int row) {
    const Members mantissas = table[3 * row], exponents = table[3 * row + 1];
    const Members errors = table[3 * row + 2];
    Amounts joint;
    for_each_member([&](int k) {
      const Amount own = weights[k];
      joint.set(k, {fma(own.mantissa, mantissas[k], own.mantissa * errors[k]),
                    own.exponent + exponents[k]});
    });
    const Amount evidence = joint.total();
    const Real share = shares[time];
    penalty += share >= 0 && share <= 1 ? 0 * evidence.mantissa : not_a_number<Real>();
    // If every member with weight scores 0 there is no posterior, and the weights stay.
    const bool is_possible = evidence.exponent > Real(kNothing / 2);
    const Score score{is_possible ? evidence.mantissa : 0, total.mantissa,
                      (evidence.exponent - total.exponent) * Real(kLog2) + penalty};
    if (is_possible) weights = joint, total = evidence;
    // The donors may be too far behind to show in the total.
    const Amount gift = Amount::of(share) * (all_give ? total : weights.total(first_donor));
    // Exponents are kept from the total's, so that they stay small.
    const Amount centring{1, -total.exponent}, keeps = Amount::of(1 - share) * centring;
    for_each_member([&](int k) {
      const Amount factor = chosen(k >= first_donor, keeps, centring);
      weights.set(k, weights[k] * factor + prior[k] * (gift * centring));
    });
    total.exponent = 0;
    return score;
  });
  for_each_member([&](int k) { weights.mantissas[k] += penalty; });
  learner.keep(0, weights.mantissas), learner.keep(1, weights.exponents);
}
