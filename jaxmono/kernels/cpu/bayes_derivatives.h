// The derivative of a Bayes mixture's log-scores in its first log-weights, and its transpose.
//
// A score's gradient is the weights after its step less those before. So one pass along the stream
// gives a product with those gradients from either side, and no step's weights are stored.
#pragma once

#include <cmath>

#include "rows.h"

namespace jaxmono {

// The weights at each step in turn.
template <class T> class Posterior {
 public:
  void open(In<T> head, In<T> rest, In<T> table) {
    size_ = round_up(head.size, kLanes<T>);
    rows_.open(table, head.size, size_, size_);
    copy_padded(head, head.end(), logs_.reserve(size_), size_);
    for (Index i = 0; i < rest.size; ++i) logs_[i] += rest[i];
    spare_.reserve(size_), weights_.reserve(size_);
    peak_ = peak_of(logs_.data(), size_);
  }

  // Take a step. If no member with weight allows its row, the weights stay.
  void learn(int index) {
    const double* row = rows_[rows_.at(index, [](double*) {})];
    for (Index i = 0; i < size_; i += kLanes<double>)
      store(&spare_[i], (load(&logs_[i]) - peak_) + load(row + i));
    if (const double peak = peak_of(spare_.data(), size_); peak != -kInfinity<double>)
      std::swap(logs_, spare_), peak_ = peak;
  }

  // Fill `weights`, and return the factor that normalises them, which is NaN for unsound logs.
  T weigh() {
    for (Index i = 0; i < size_; ++i) weights_[i] = T(logs_[i] - peak_);
    Vector<T> total{};
    for (Index i = 0; i < size_; i += kLanes<T>) {
      store(&weights_[i], exp_of(load(&weights_[i])));
      total += load(&weights_[i]);
    }
    return std::isfinite(peak_) ? 1 / sum_of(total) : kNaN<T>;
  }

  // Padded with zeros to whole vectors.
  In<T> weights() const { return {weights_.data(), size_}; }

 private:
  Index size_ = 0;
  Rows<T, double> rows_;
  Scratch<double> logs_, spare_;
  Scratch<T> weights_;
  double peak_ = 0;  // of the logs
};

// How fast each score changes as the first log-weights move in a direction.
template <class T> class BayesPush {
 public:
  static bool fits(Sizes<6> sizes) {
    const auto [head, rest, table, index, direction, derivatives] = sizes;
    return is_table(table, head) && rest == head && direction == head && derivatives == index;
  }

  void operator()(In<T> head, In<T> rest, In<T> table, In<int> index, In<T> direction,
                  Out<T> derivatives) {
    posterior_.open(head, rest, table);
    const In<T> weights = posterior_.weights();
    std::copy(direction.begin(), direction.end(), padded_.filled(weights.size, 0));
    const auto mean = [&] {
      const T scale = posterior_.weigh();
      Vector<T> sum{};
      for (Index i = 0; i < weights.size; i += kLanes<T>)
        sum += load(&weights[i]) * load(&padded_[i]);
      return scale * sum_of(sum);
    };
    T before = mean();
    for (Index t = 0; t < index.size; ++t) {
      posterior_.learn(index[t]);
      const T after = mean();
      derivatives[t] = after - std::exchange(before, after);
    }
  }

 private:
  Posterior<T> posterior_;
  Scratch<T> padded_;
};

// The gradient, in the first log-weights, of a sum of the scores with some coefficients.
template <class T> class BayesPull {
 public:
  static bool fits(Sizes<6> sizes) {
    const auto [head, rest, table, index, coefficients, gradient] = sizes;
    return is_table(table, head) && rest == head && coefficients == index && gradient == head;
  }

  void operator()(In<T> head, In<T> rest, In<T> table, In<int> index, In<T> coefficients,
                  Out<T> gradient) {
    posterior_.open(head, rest, table);
    double* sums = sums_.filled(head.size, 0);
    for (Index t = 0; t <= index.size; ++t) {
      if (t > 0) posterior_.learn(index[t - 1]);
      // The weights after t steps count for the step before and against the step after. So in a
      // simple sum of scores, all but the first and the last weights cancel.
      const double share =
          double(t > 0 ? coefficients[t - 1] : 0) - (t < index.size ? coefficients[t] : 0);
      if (share == 0) continue;
      const double scale = share * posterior_.weigh();
      const T* weights = posterior_.weights().data;
      for (Index i = 0; i < head.size; ++i) sums[i] += scale * weights[i];
    }
    std::copy_n(sums, head.size, gradient.data);
  }

 private:
  Posterior<T> posterior_;
  Scratch<double> sums_;
};

}  // namespace jaxmono
