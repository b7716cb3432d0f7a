// A Bayes mixture that moves a share of some members' weight to the prior after every step.
//
// A member can fall any distance behind and still matter later. So each weight is a mantissa
// with an exponent of its own, which has the range of logs and needs no exponential a step.
// But if every member is given something at every step, none falls far, and linear weights serve.
#pragma once

#include <cmath>
#include <numeric>

#include "rows.h"

namespace jaxmono {

template <class T> class FixedShare {
 public:
  static bool fits(Sizes<10> sizes) {
    const auto [head, rest, table, index, shares, log_prior, first_donor, new_head, new_rest,
                log_f] = sizes;
    return is_table(table, head) && rest == head && shares == index && log_prior == head &&
           first_donor == 1 && new_head == head && new_rest == head && log_f == index;
  }

  // The members from `first_donor` on give up `shares[t]` of their weight after step t.
  void operator()(In<T> head, In<T> rest, In<T> table, In<int> index, In<T> shares, In<T> log_prior,
                  In<int> first_donor, Out<T> new_head, Out<T> new_rest, Out<T> log_f) {
    size_ = round_up(members_ = head.size, kStep);
    const Index donor = std::clamp<Index>(first_donor[0], 0, head.size - 1);
    std::fill_n(gives_.filled(size_, 0) + donor, head.size - donor, 1);
    logs_.read(head, rest, size_);
    Index t = 0;
    if (donor == 0 && read_linear(shares, log_prior)) {
      t = run_linear(table, index, shares, log_f);
    } else if (std::isfinite(logs_.peak()) && read_prior(log_prior)) {
      // A row holds mantissas, exponents and the peak of its logs.
      rows_.open(table, head.size, size_, 2 * size_ + kStep);
      double* weights = weights_.reserve(2 * size_);
      for (Index i = 0; i < size_; i += kStep) set(weights, i, from_logs(logs_.at(i)));
      std::fill_n(neutral_.filled(2 * size_, 0), size_, 1);
      Amount total = total_of(weights, 0);
      for (; t < index.size && shares[t] >= 0 && shares[t] <= 1; ++t) {
        const double* row = rows_[rows_.at(index[t], [&](double* logs) { prepare(logs); })];
        if (std::isnan(row[2 * size_])) break;
        log_f[t] = T(step(row, shares[t], donor, total));
      }
      for (Index i = 0; i < size_; i += kStep) logs_.set(i, to_logs(at(weights, i)));
    }
    logs_.write(new_head, new_rest);
    if (t < index.size) log_f.fill(kNaN<T>, t), new_head.fill(kNaN<T>);
  }

 private:
  using Doubles = Vector<double>;
  using Amounts = Scaled<Doubles>;
  using Amount = Scaled<double>;
  static constexpr int kStep = kLanes<double>;
  // The exponent of 0. Anything near it counts as 0 too.
  static constexpr double kNothing = -1e300;
  // The least linear weight. A step's score over its row's peak is then a normal float.
  static constexpr double kLeast = 0x1p-100;

  // Make linear weights and a linear prior, and say whether all weights will stay above `kLeast`.
  bool read_linear(In<T> shares, In<T> log_prior) {
    double least_share = 1;
    for (const T share : shares) {
      if (!(share > 0 && share <= 1)) return false;
      least_share = std::min<double>(least_share, share);
    }
    double *weights = weights_.reserve(2 * size_), *prior = prior_.reserve(2 * size_ + 1);
    copy_padded(log_prior, log_prior.end(), prior, size_);
    for (Index i = 0; i < size_; ++i) weights[i] = logs_.head[i] + logs_.rest[i];
    return make_linear(weights) >= kLeast && make_linear(prior) * least_share >= kLeast;
  }

  // Turn logs into weights whose sum is 1, and return the least, or NaN if they are unsound.
  double make_linear(double* logs) const {
    if (!std::isfinite(make_heights(logs))) return kNaN<double>;
    const double total = std::accumulate(logs, logs + members_, 0.0);
    for (Index i = 0; i < members_; ++i) logs[i] /= total;
    return *std::min_element(logs, logs + members_);
  }

  // Turn logs into heights over their peak, and return the peak. Negligible heights become 0.
  double make_heights(double* logs) const {
    const double peak = peak_of(logs, size_);
    for (Index i = 0; i < size_; i += kStep) {
      const Doubles below = load(logs + i) - peak;
      store(logs + i, below > -400 ? exp_of(below) : Doubles{});
    }
    return peak;
  }

  // Take steps until a score is unsound, and return their number. The weights are left as they are
  // after each product, and their sum `total` is scaled back up only when it gets small.
  Index run_linear(In<T> table, In<int> index, In<T> shares, Out<T> log_f) {
    linear_rows_.open(table, members_, size_, size_ + kStep);
    const auto prepare = [&](double* row) {
      // If every member scores 0 there is no posterior, and the weights stay.
      if ((row[size_] = make_heights(row)) == -kInfinity<double>) std::fill_n(row, members_, 1);
    };
    double *const weights = weights_.data(), *const prior = prior_.data();
    T* const peaks = peaks_.reserve(index.size);
    double total = 1, keeps = 1, gift = 0;
    const Index size = size_;
    Index t = 0;
    for (; t < index.size; ++t) {
      const double* row = linear_rows_[linear_rows_.at(index[t], prepare)];
      if (std::isnan(row[size])) break;
      const auto multiplied = [&](Index i) {
        const Doubles joint = (keeps * load(weights + i) + gift * load(prior + i)) * load(row + i);
        return store(weights + i, joint), joint;
      };
      Doubles even{}, odd{};
      Index i = 0;
      for (; i + kStep < size; i += 2 * kStep) even += multiplied(i), odd += multiplied(i + kStep);
      const double sum = sum_of(i < size ? even + (odd + multiplied(i)) : even + odd);
      log_f[t] = T(sum / total), peaks[t] = T(row[size]);
      total = sum, keeps = 1 - double(shares[t]), gift = shares[t] * sum;
      if (sum < kLeast) total /= kLeast, keeps /= kLeast, gift /= kLeast;
    }
    take_logs(Out<T>{log_f.data, t});
    for (Index i = 0; i < t; ++i) log_f[i] += peaks[i];
    for (Index i = 0; i < size; i += kStep) {
      const Doubles last = (keeps * load(weights + i) + gift * load(prior + i)) / total;
      logs_.set(i, {log_of(last), Doubles{}});
    }
    return t;
  }

  Amounts at(const double* amounts, Index i) const {
    return {load(amounts + i), load(amounts + size_ + i)};
  }
  void set(double* amounts, Index i, Amounts values) const {
    store(amounts + i, values.mantissa), store(amounts + size_ + i, values.exponent);
  }

  static Amounts normalised(Doubles mantissa, Doubles exponent) {
    const Amounts own = scaled(mantissa);
    const auto some = mantissa >= kTiny<double>;
    return {some ? own.mantissa : Doubles{}, some ? exponent + own.exponent : splat(kNothing)};
  }

  static Amounts from_logs(LogWeights::Sums logs) {
    // Past this size a log has no digits left for a mantissa.
    const auto is_modest = (logs.head > -1e15) & (logs.head < 1e15);
    const Amounts near = scaled_exp(is_modest ? logs.head : Doubles{}, is_modest ? logs.rest : Doubles{});
    return normalised(logs.head > kNothing / 4 ? near.mantissa : Doubles{},
                      is_modest ? near.exponent : logs.head / kLog2);
  }

  static LogWeights::Sums to_logs(Amounts values) {
    const Doubles small = values.exponent * Format<double>::kLog2Rest + log_of(values.mantissa);
    return LogWeights::Sums{values.exponent * Format<double>::kLog2Head, Doubles{}}.plus(small);
  }

  void prepare(double* row) const {
    row[2 * size_] = peak_of(row, size_);
    for (Index i = 0; i < size_; i += kStep) set(row, i, from_logs({load(row + i), Doubles{}}));
  }

  bool read_prior(In<T> log_prior) {
    double* prior = prior_.reserve(2 * size_ + 1);
    copy_padded(log_prior, log_prior.end(), prior, size_);
    prepare(prior);
    if (!std::isfinite(prior[2 * size_])) return false;
    const Amount total = total_of(prior, 0);
    for (Index i = 0; i < size_; ++i)
      prior[i] /= total.mantissa, prior[size_ + i] -= total.exponent;
    return true;
  }

  // The sum of the members from `first` on.
  Amount total_of(const double* amounts, Index first) const {
    Amount total{0, *std::max_element(amounts + size_ + first, amounts + size_ + members_)};
    for (Index i = first; i < members_; ++i) {
      total.mantissa += amounts[i] * power_of_two(splat(amounts[size_ + i] - total.exponent))[0];
    }
    return total;
  }

  // The greatest exponent among the weights times a row.
  double top_after(const double* row) const {
    Doubles top = splat(kNothing);
    for (Index i = size_; i < 2 * size_; i += kStep)
      top = greater(top, load(&weights_[i]) + load(row + i));
    return greatest_of(top);
  }

  // The log-score. `total` is the sum of the weights, before and after.
  double step(const double* row, double share, Index donor, Amount& total) {
    double* weights = weights_.data();
    double top = top_after(row);
    const bool impossible = top < kNothing / 2;
    if (impossible) top = top_after(row = neutral_.data());
    Doubles sum{};
    for (Index i = 0; i < size_; i += kStep) {
      const Amounts weight = at(weights, i), score = at(row, i);
      const Amounts joint{weight.mantissa * score.mantissa, weight.exponent + score.exponent - top};
      sum += joint.mantissa * power_of_two(joint.exponent);
      set(weights, i, joint);
    }
    const Amount before = std::exchange(total, {sum_of(sum), 0});
    const Amount pool = donor ? total_of(weights, donor) : total;
    const Amounts gift = normalised(splat(share * pool.mantissa), splat(pool.exponent));
    for (Index i = 0; i < size_; i += kStep) {
      const Amounts joint = at(weights, i), prior = at(prior_.data(), i);
      const Doubles keeps = 1 - share * load(&gives_[i]);
      const Doubles kept = keeps > 0 ? joint.exponent : splat(kNothing),
                    given = prior.exponent + gift.exponent;
      const Doubles exponent = greater(kept, given);
      const Doubles mantissa = keeps * joint.mantissa * power_of_two(kept - exponent) +
                               prior.mantissa * gift.mantissa * power_of_two(given - exponent);
      set(weights, i, normalised(mantissa, exponent));
    }
    if (impossible) return -kInfinity<double>;
    return std::log(total.mantissa / before.mantissa) + (top - before.exponent) * kLog2;
  }

  Index members_ = 0, size_ = 0;  // without padding, and with it
  Rows<T, double> rows_, linear_rows_;
  Scratch<T> peaks_;
  LogWeights logs_;
  Scratch<double> weights_, prior_, neutral_;  // each holds mantissas, then exponents
  Scratch<double> gives_;                      // 1 for a donor
};

}  // namespace jaxmono
