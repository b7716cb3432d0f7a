// The Bayes mixture of members whose log-scores are the rows of a table.
//
// An exponential for each member and step would be slow, so a *run* of steps multiplies linear
// weights, a *tile* of members at a time, which then stay in registers. When the run ends, the
// log-weights take its counts of each row, and the next run starts from those. So no rounding
// builds up from run to run.
//
// Linear weights have little range. Each row is divided by its largest score, so that weights only
// shrink, and they are scaled back up between the *windows* of a run. None may fall below a floor,
// since subnormal numbers are slow. A weight that has come near the floor is *doubtful*: it is only
// an upper bound. A run ends before the doubtful weights could change a sum by a rounding error.
#pragma once

#include <cmath>
#include <vector>

#include "bayes_step.h"
#include "rows.h"

namespace jaxmono {

template <class T> class Bayes {
 public:
  static bool fits(Sizes<7> sizes) {
    const auto [head, rest, table, index, new_head, new_rest, log_f] = sizes;
    return is_table(table, head) && rest == head && (new_head == head || new_head == 0) &&
           new_rest == new_head && log_f == index;
  }

  // `new_head` and `new_rest` may be empty, or the same memory as `head` and `rest`.
  void operator()(In<T> head, In<T> rest, In<T> table, In<int> index, Out<T> new_head,
                  Out<T> new_rest, Out<T> log_f) {
    if (index.size == 1) {
      const Index row = std::clamp<Index>(index[0], 0, table.size / head.size - 1);
      const In<T> scores{&table[row * head.size], head.size};
      const In<T> heights = step_heights_.of(table, row, head.size);
      if (bayes_step(head, rest, scores, heights, new_head, new_rest, log_f[0])) return;
    }
    open(head, rest, table);
    Index t = 0;
    while (t < index.size && std::isfinite(peak_)) {
      const int taken = run({&index[t], std::min(longest_run(), index.size - t)}, &log_f[t]);
      if (t + taken == index.size && new_head.size == 0) return;
      if (taken) {
        add_rows(taken);
        t += taken;
      } else {
        log_f[t++] = step_in_logs();
      }
    }
    for (Index i = 0; i < size_; i += kLanes<double>) {
      logs_.set(i, logs_.at(i).plus(splat(-peak_)).tidy());
    }
    logs_.write(new_head, new_rest);
    if (!std::isfinite(peak_)) log_f.fill(kNaN<T>, t), new_head.fill(kNaN<T>);
  }

 private:
  // Vectors in a wide tile. That is half of AVX2's registers, and the rest hold heights and sums.
  static constexpr int kTile = 8;
  // A class with fewer vectors of members than half a tile would be mostly padding.
  static constexpr int kMostNarrowVectors = kTile / 2;
  // A height's rounding error, at most 2^-24, recurs at each step of a run that takes its row.
  // 1,024 of them come to 6e-5, which is within the 1e-4 that is promised in float32.
  static constexpr int kLongestRun = 1024;
  // Steps in a window. Each has a vector of sums, and 256 of those stay in the first-level cache.
  // The first window is a guess, and later ones go by how fast the sum has been falling.
  static constexpr int kShortestWindow = 4, kFirstWindow = 24, kLongestWindow = 256;

  static constexpr T kFloor = kTiny<T>, kEpsilon = std::numeric_limits<T>::epsilon();
  // Each step adds the floor to each weight. Above this, a window's additions are only rounding.
  static constexpr T kNearFloor = kFloor * kLongestWindow / kEpsilon;

  // The next five are powers of two.
  // The sum as a later window starts. It is rounded down to a power of two, and so may be nearly
  // twice this, which leaves one more doubling before overflow.
  static constexpr int kTop = Format<T>::kBias - 2;
  // The largest weight as a run starts. The sum is not known yet, so there is room for 2^31
  // members.
  static constexpr int kFirstTop = kTop - 31;
  // The fall in the sum that a window aims at. Falling twice as fast still leaves the sum at 1,
  // with the whole lower half of the range between it and the floor.
  static constexpr int kFall = kTop / 2;
  // A tile whose members are all this far behind the leader sits out a run, which `negligible`
  // allows for. Any distance is correct. This one outlasts a run in which the sum falls by a nat a
  // step, or 1,477 powers of two, nearly to its end, so sitting out seldom cuts a run short.
  static constexpr int kFarBehind = 1400;

  // A prepared row has its logs, then its heights, and then these two entries.
  enum Summary { kPeak, kIsSteep };

  void open(In<T> head, In<T> rest, In<T> table) {
    tile_ = head.size > kMostNarrowVectors * kLanes<T> ? kTile * kLanes<T> : kLanes<T>;
    size_ = round_up(head.size, tile_);
    // The summary gets a whole tile. That odd length spreads the rows over the cache's sets.
    rows_.open(table, head.size, size_, 2 * size_ + tile_);
    logs_.read(head, rest, size_);
    weights_.reserve(size_);
    if (!counts_.data()) counts_.filled(rows_.count(), 0);
    peak_ = logs_.peak();
    window_ = kFirstWindow;
  }

  // Many members make a run costly to end, so theirs are longer. Their heights are then worked out
  // in doubles, which halves the rounding error.
  bool wide() const { return tile_ > kLanes<T>; }
  Index longest_run() const { return wide() ? kLongestRun : kLongestRun / 2; }

  T peak_of_row(Index row) const { return rows_[row][2 * size_ + kPeak]; }
  // Whether some height in a row is lost to underflow. A run must end after such a row.
  bool is_steep(Index row) const { return rows_[row][2 * size_ + kIsSteep] > 0; }

  // Add the heights and the summary to a row of logs. Heights are worked out in the type `Work`.
  template <class Work> void prepare(T* row) const {
    const Work peak = row[2 * size_ + kPeak] = peak_of(row, size_);
    std::uint32_t lost = 0;
    for (Index i = 0; i < size_; i += kLanes<Work>) {
      const Vector<Work> logs = load_as<Work>(row + i), heights = exp_of(logs - peak);
      for (int lane = 0; lane < kLanes<Work>; ++lane) row[size_ + i + lane] = T(heights[lane]);
      lost |= true_lanes((heights < Work(kFloor)) & (logs > -kInfinity<Work>));
    }
    row[2 * size_ + kIsSteep] = lost != 0;
  }

  // Look up the rows of a window that follows `taken` steps of the run, and clear its sums.
  void open_window(In<int> index, int taken) {
    const auto complete = [&](T* logs) { wide() ? prepare<double>(logs) : prepare<T>(logs); };
    for (int t = 0; t < index.size; ++t) {
      run_[taken + t] = rows_.at(index[t], complete);
      heights_[t] = rows_[run_[taken + t]] + size_;
      sums_[t] = Vector<T>{};
    }
  }

  // The most by which a sum in this window may be wrong: through the doubtful weights, through
  // the floor that each step adds, and through the tiles that sit out, whose sum is below 2^asleep.
  T negligible(T doubt, int asleep) const {
    return doubt + T(size_) * kFloor * kLongestWindow + std::ldexp(T(1), asleep);
  }

  // Take as many steps as are accurate, and return their number.
  int run(In<int> index, T* log_f) {
    T total = make_weights(), scale = 1;
    doubtful_.filled(size_, 0);
    int taken = 0, asleep = kFirstTop - kFarBehind + bit_length(size_);
    for (bool going = true; going && taken < index.size;) {
      const int steps = int(std::min<Index>(window_, index.size - taken)), begun = taken;
      open_window({&index[taken], steps}, taken);
      const T doubt = wide() ? multiply<kTile>(scale, steps) : multiply<1>(scale, steps);
      const T least_sum = negligible(doubt, asleep) / kEpsilon, first_sum = total *= scale;
      for (int t = 0; going && t < steps; ++t) {
        const T sum = sum_of(sums_[t]), ratio = sum / total;
        going = sum >= least_sum && ratio >= kNearFloor;
        if (!going) break;
        log_f[taken] = ratio, total = sum;
        going = !is_steep(run_[taken++]);
      }
      // Size the next window to fall by `kFall`, and scale the sum back up to `kTop` for it.
      const int fall = std::ilogb(first_sum) - std::ilogb(total);
      window_ = std::clamp((taken - begun) * kFall / (fall + 1), kShortestWindow, kLongestWindow);
      const int lift = std::min(kTop - std::ilogb(total), kTop);
      scale = std::ldexp(T(1), lift), asleep += lift;
    }
    // So far `log_f` holds ratios of sums, of rows that were divided by their peaks.
    take_logs(Out<T>{log_f, taken});
    for (int t = 0; t < taken; ++t) log_f[t] += peak_of_row(run_[t]);
    return taken;
  }

  // Make linear weights of the log-weights, and return their sum.
  T make_weights() {
    awake_.clear();
    Vector<T> total{};
    for (Index first = 0; first < size_; first += tile_) {
      if (peak_of(&logs_.head[first], tile_) - peak_ < -kFarBehind * kLog2) continue;
      awake_.push_back(first);
      for (Index i = first; i < first + tile_; ++i)
        weights_[i] = T((logs_.head[i] - peak_) + logs_.rest[i]);
      for (Index i = first; i < first + tile_; i += kLanes<T>) {
        store(&weights_[i], greater(exp_of(load(&weights_[i]), T(kFirstTop)), splat(kFloor)));
        total += load(&weights_[i]);
      }
    }
    return sum_of(total);
  }

  // Scale the weights and take a window's steps. The result is the doubtful ones' first sum.
  template <int Vectors> T multiply(T scale, int steps) {
    Vector<T> doubt{};
    for (const Index first : awake_) {
      T *stored = &weights_[first], *doubtful = &doubtful_[first];
      Vector<T> weights[Vectors], doubts[Vectors];
      for (int i = 0, at = 0; i < Vectors; ++i, at += kLanes<T>) {
        store(doubtful + at, load(stored + at) < kNearFloor ? splat(T(1)) : load(doubtful + at));
        weights[i] = load(stored + at) * scale;
        doubts[i] = weights[i] * load(doubtful + at);
      }
      doubt += pairwise_sum<Vectors>(doubts);
      for (int t = 0; t < steps; ++t) {
        const T* heights = heights_[t] + first;
        for (int i = 0; i < Vectors; ++i)
          weights[i] = weights[i] * load(heights + i * kLanes<T>) + kFloor;
        sums_[t] += pairwise_sum<Vectors>(weights);
      }
      for (int i = 0; i < Vectors; ++i) store(stored + i * kLanes<T>, weights[i]);
    }
    return sum_of(doubt);
  }

  // Add the first rows of the run to the log-weights. This packs the distinct ones to the front of
  // `run_`, with the number of times that each came in `repeats_`.
  void add_rows(int steps) {
    int distinct = 0;
    for (int t = 0; t < steps; ++t) {
      const Index row = run_[distinct] = run_[t];
      distinct += counts_[row]++ == 0;
    }
    for (int k = 0; k < distinct; ++k) repeats_[k] = std::exchange(counts_[run_[k]], 0);
    wide() ? add_repeats<kTile>(distinct) : add_repeats<1>(distinct);
    peak_ = logs_.peak();
  }

  template <int Vectors> void add_repeats(int distinct) {
    constexpr int lanes = kLanes<double>;
    for (Index first = 0; first < size_; first += Vectors * lanes) {
      Vector<double> sums[Vectors] = {};
      for (int k = 0; k < distinct; ++k) {
        const T* logs = rows_[run_[k]] + first;
        for (int i = 0; i < Vectors; ++i)
          sums[i] += repeats_[k] * load_as<double>(logs + i * lanes);
      }
      for (int i = 0; i < Vectors; ++i)
        logs_.set(first + i * lanes, logs_.at(first + i * lanes).plus(sums[i]));
    }
  }

  // The run's first step, safe at any scale. If no member with weight allows it, the weights stay.
  T step_in_logs() {
    if (std::isnan(peak_of_row(run_[0]))) return T(peak_ = kNaN<double>);
    bool possible = false;
    for (Index i = 0; i < size_; ++i)
      possible |= logs_.head[i] + rows_[run_[0]][i] > -kInfinity<double>;
    if (!possible) return -kInfinity<T>;
    const double peak = peak_, total = make_weights();
    add_rows(1);
    return T((peak_ - peak) + std::log(make_weights() / total));
  }

  Index tile_ = 0, size_ = 0;  // members in a tile, and in all with padding
  int window_ = 0;             // steps to try next
  Rows<T, T> rows_;
  LogWeights logs_;
  double peak_ = 0;  // of the log-weights
  Scratch<T> weights_;
  Scratch<T> doubtful_;       // 1 for each doubtful weight, and otherwise 0
  std::vector<Index> awake_;  // the first member of each tile that takes part in the run
  Scratch<int> counts_;       // of each row; 0 between runs
  Index run_[kLongestRun];    // each step's row
  double repeats_[kLongestRun];
  const T* heights_[kLongestWindow];  // for each step of the window
  Vector<T> sums_[kLongestWindow];    // of the weights after each step, in lanes
  RowHeights<T> step_heights_;
};

}  // namespace jaxmono
