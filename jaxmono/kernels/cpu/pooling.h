// Isotonic regression by pooling adjacent violators, in linear time.
//
// Violators may be pooled in any order. A stack of blocks mispredicts a branch at almost every
// noisy value, so each stretch of the input first has its falling runs pooled without
// branches, for as long as that shortens it. The stack takes what is left.
#pragma once

#include <cmath>
#include <vector>

#include "vectors.h"

namespace jaxmono {

template <class T> class Pool {
 public:
  static bool fits(Sizes<4> sizes) {
    const auto [y, weights, fit, starts] = sizes;
    return (weights == y || weights == 1) && fit == y && starts == y;
  }

  // `weights` holds one for each value, or one for all. `starts` marks each block's first value.
  void operator()(In<T> y, In<T> weights, Out<T> fit, Out<bool> starts) {
    stack_.clear();
    starts.fill(false);
    for (Index first = 0; first < y.size; first += kStretch) {
      const int size = int(std::min<Index>(kStretch, y.size - first));
      if (!read(y, weights, first, size)) return fit.fill(kNaN<T>);
      const int left = sums_are_safe(size) ? pool_runs(size) : size;
      for (int i = 0; i < left; ++i) push({means_[i], weights_[i], first + ends_[i]});
    }
    Index first = 0;
    for (const Block& block : stack_) {
      starts[first] = true;
      for (; first < block.end; ++first) fit[first] = T(block.mean);
    }
  }

 private:
  static constexpr int kStretch = 1024;

  struct Block {
    double mean, weight;
    Index end;
  };

  // False if a value is not finite, or a weight is not positive and finite.
  bool read(In<T> y, In<T> weights, Index first, int size) {
    std::copy_n(&y[first], size, means_);
    if (weights.size == y.size) {
      std::copy_n(&weights[first], size, weights_);
    } else {
      std::fill_n(weights_, size, weights[0]);
    }
    Index good = 0;
    for (int i = 0; i < size; ++i) {
      ends_[i] = i + 1;
      good += (std::abs(means_[i]) < kInfinity<double>)&(weights_[i] > 0) &
              (weights_[i] < kInfinity<double>);
    }
    return good == size;
  }

  // Whether no product of a weight and a value can overflow or underflow.
  bool sums_are_safe(int size) const {
    if (sizeof(T) < sizeof(double)) return true;
    const auto moderate = [](double v) { return (v == 0) | ((v > 1e-140) & (v < 1e140)); };
    Index safe = 0;
    for (int i = 0; i < size; ++i) safe += moderate(std::abs(means_[i])) & moderate(weights_[i]);
    return safe == size;
  }

  int pool_runs(int size) {
    while (size > 8) {
      int runs = 0;
      double previous = -kInfinity<double>, sum = 0, weight = 0;
      for (int i = 0; i < size; ++i) {
        // A product with 0 or 1 begins a new run, where a choice would become a branch.
        static constexpr double kKept[] = {0, 1};
        const double mean = means_[i];
        const bool falls = mean < previous;
        sum = sum * kKept[falls] + mean * weights_[i];
        weight = weight * kKept[falls] + weights_[i];
        runs += !falls;
        sums_[runs - 1] = sum;
        weights_[runs - 1] = weight;
        means_[runs - 1] = previous = mean;
        ends_[runs - 1] = ends_[i];
        pooled_[runs - 1] = kKept[falls];
      }
      // A block that stays alone keeps its mean to the last bit.
      for (int i = 0; i < runs; i += kLanes<double>) {
        const auto pooled = load(sums_ + i) / load(weights_ + i);
        store(means_ + i, load(pooled_ + i) > 0 ? pooled : load(means_ + i));
      }
      if (4 * runs > 3 * std::exchange(size, runs)) break;
    }
    return size;
  }

  void push(Block block) {
    for (; !stack_.empty() && stack_.back().mean > block.mean; stack_.pop_back()) {
      // A correction to the heavier mean neither overflows nor drifts as a long block grows.
      const Block& below = stack_.back();
      const Block heavy = below.weight > block.weight ? below : block;
      const Block light = below.weight > block.weight ? block : below;
      block.weight = heavy.weight + light.weight;
      const double share = light.weight / block.weight;
      block.mean = heavy.mean + (share * light.mean - share * heavy.mean);
    }
    stack_.push_back(block);
  }

  double means_[kStretch] = {}, weights_[kStretch] = {}, sums_[kStretch] = {},
         pooled_[kStretch] = {};
  int ends_[kStretch] = {};
  std::vector<Block> stack_;
};

}  // namespace jaxmono
