// Online Grenander: log f_t(x_t) at each step of a stream.
//
// The points are the stream's distinct values. Few of them come near the hull during a short
// run of steps, so the stream is cut into runs and each gets a shortlist. A long shortlist is
// sifted again for shorter runs, until a step costs a few vector operations.
//
// A contrived stream can keep most points near the hull. So the work is counted, and once it
// passes what the hull tree would need, the tree takes the remaining steps.
#pragma once

#include <deque>

#include "hull_tree.h"
#include "logarithms.h"
#include "short_hull.h"
#include "sorting.h"

namespace jaxmono {

template <class T> class OnlineGrenander {
 public:
  static bool fits(Sizes<6> sizes) {
    const auto [x, start, stop, lower, upper, log_f] = sizes;
    return is_stream(x) && are_scalars(start, stop, lower, upper) && log_f == x;
  }

  // Score the steps from `start` up to `stop`, and give the others 0.
  void operator()(In<T> x, In<int> start, In<int> stop, In<T> lower, In<T> upper, Out<T> log_f) {
    const Index end = std::clamp<Index>(stop[0], 0, x.size),
                begin = std::clamp<Index>(start[0], 0, end);
    bounds_ = {lower[0], upper[0]};
    log_f.fill(bounds_.sound() ? 0 : kNaN<T>);
    if (!bounds_.sound() || bounds_.force_uniform() || begin == end) return;

    // A stream's answer must not depend on the streams before it, even by rounding.
    for (Level& each : levels_) each.run = kShortestRun;
    Shortlist<T>& all = level(0).list;
    list_points({x.data, end}, all);
    count_first(begin, all);
    find_hull(all.points(), all.size, all.hull);
    heights_ = {&log_f[begin], 0};
    cap_ = foot_ = 0;
    allowance_ = kAllowance * bit_length(all.size) * bit_length(all.size);
    work_ = -allowance_ * (all.size / 8);
    if (!take(0, {&all.places[begin], end - begin}))
      finish_by_tree(all, begin + heights_.size, end);
    take_logs(heights_);
  }

 private:
  static constexpr Index kShortestRun = 64;
  // Work that a step may average, for each squared level of the tree. A unit is about one vector.
  static constexpr Index kAllowance = 4;

  struct Level {
    Shortlist<T> list;
    Sieve<T> sieve;
    Index run = kShortestRun;  // steps to sift for at once
  };

  Level& level(std::size_t depth) {
    return depth < levels_.size() ? levels_[depth] : levels_.emplace_back();
  }

  void list_points(In<T> x, Shortlist<T>& all) {
    using Key = BitsOf<T>;
    Key* keys = keys_.reserve(x.size);
    for (Index t = 0; t < x.size; ++t) keys[t] = bit_cast<Key>(magnified(x[t]));
    all.reserve(x.size + 2, x.size);
    T* position = all.position.data();
    const auto found = [&](int rank, Key key) { position[rank] = bit_cast<T>(key); };
    all.size = rank_({keys, x.size}, 1, all.places.data(), found) + 1;
    position[0] = 0;
    position[all.size - 1] = 2 * kMagnification<T>;
  }

  static void count_first(Index steps, Shortlist<T>& all) {
    T* total = all.total.filled(all.size, 0);
    for (Index t = 0; t < steps; ++t) total[all.places[t]] += 1;
    for (int i = 1; steps && i < all.size; ++i) total[i] += total[i - 1];
    all.pad();
  }

  // Take the steps of a level's run. False if the allowance ran out first.
  bool take(std::size_t depth, In<int> places) {
    Level& here = level(depth);
    Shortlist<T>& list = here.list;
    // Every shortlist has the vertices, and about as many points right beside them.
    const auto unavoidable = [&] { return 2 * Index(list.hull.size()); };
    if (places.size <= kShortestRun || list.size <= 3 * kBucket + unavoidable())
      return step(list, places);
    Shortlist<T>& shorter = level(depth + 1).list;
    here.sieve.open(list);
    work_ += list.size / 2;
    for (Index done = 0; done < places.size;) {
      here.run = std::max(kShortestRun, std::min(here.run, places.size / 4));
      const Index steps = std::min(here.run, places.size - done);
      here.sieve.sift({&places[done], steps}, shorter);
      work_ += list.size / 8 + 4 * shorter.size;
      // A shortlist grows about as the cube of its run, so small changes steer it.
      const bool lean = shorter.size < list.size / 64 + kBucket / 2 + unavoidable();
      here.run = lean ? here.run * 5 / 4 : here.run * 4 / 5;
      if (!take(depth + 1, {shorter.places.data(), steps})) return false;
      list.hull.clear();
      for (const int vertex : shorter.hull) list.hull.push_back(shorter.source[vertex]);
      done += steps;
    }
    return true;
  }

  // Take steps one by one, in stretches over which the same two vertices bound the fit.
  bool step(Shortlist<T>& list, In<int> places) {
    const T *position = list.position.data(), *total = list.total.data();
    ShortHull<T> hull(list, room_, work_);
    const auto place_of = [&](T x) {
      return int(std::lower_bound(position, position + list.size, x) - position);
    };
    int cap = place_of(cap_), foot = place_of(foot_);
    const bool has_cap = bounds_.upper < kInfinity<double>;
    for (const int* next = places.begin(); next < places.end();) {
      const int largest = hull.largest();
      Fit fit{hull.vertex(hull.up_to(cap)), hull.vertex(hull.from(foot))};
      Heights<T> heights(bounds_, fit, position[largest], true);
      if (!heights.is_right())
        heights = {bounds_, fit = bounds_.solve(hull, fit), position[largest], true};
      cap = fit.cap.place, foot = fit.foot.place;
      const int cap_from = hull.before(cap), cap_to = has_cap ? hull.after(cap) : 0;
      const int foot_from = hull.before(foot), foot_to = hull.after(foot);
      const int *first = next, *last = std::min(next + kShortestRun, places.end());
      T* height = heights_.end();
      for (bool stale = false; !stale;) {
        const int place = *next++, end = hull.from(place), start = hull.before(end);
        *height++ = heights.on_edge(position[start], position[end], total[end] - total[start]);
        heights.count(position[place]);
        stale = (next == last) | !heights.is_right();
        if (const int kept = hull.add(place, start, end); kept < end) {
          stale |= (place > largest) | ((kept < cap_to) & (end > cap_from)) |
                   ((kept < foot_to) & (end > foot_from));
        }
      }
      heights_.size += next - first;
      if ((work_ += (next - first) * (list.size / 8 - allowance_)) > 0) return false;
    }
    cap_ = position[hull.up_to(cap)], foot_ = position[hull.from(foot)];
    hull.write(list.hull);
    return true;
  }

  void finish_by_tree(Shortlist<T>& all, Index begin, Index end) {
    count_first(begin, all);
    tree_.build(all.points(), all.size);
    double largest = all.position[*std::max_element(&all.places[0], &all.places[begin])];
    Fit fit;
    for (Index t = begin; t < end; ++t) {
      const double x = all.position[all.places[t]];
      if (bounds_.needs_level(largest)) fit = bounds_.solve(tree_, fit);
      const Edge edge =
          tree_.vertex_where([&](const Edge& passed) { return passed.end < x; }).right;
      heights_[heights_.size++] = Heights<T>(bounds_, fit, largest, true).on_edge(edge);
      tree_.add(all.places[t]);
      largest = std::max(largest, x);
    }
  }

  Bounds<T> bounds_{};
  Out<T> heights_{};      // of the steps taken so far
  T cap_ = 0, foot_ = 0;  // their positions after the last run
  Index allowance_ = 0;   // for a step
  Index work_ = 0;        // less the allowance so far
  std::deque<Level> levels_;
  HullTree<T> tree_;
  Ranking<BitsOf<T>> rank_;
  Scratch<BitsOf<T>> keys_;
  typename ShortHull<T>::Room room_;
};

}  // namespace jaxmono
