// One step of online Grenander: score a point by the fit to a sorted past, and then insert it.
//
// A score needs only a few edges of the hull, so the others are never found. Between two vertices,
// the point that lies highest above their chord is a vertex too. Splitting there, and going on in
// the part that holds the wanted place, finds an edge in about three passes over the points.
#pragma once

#include <vector>

#include "bounded.h"
#include "search.h"

namespace jaxmono {

// The hull of sorted points, found an edge at a time. A place is a count of points: place 0 is
// the origin, and place i is the i-th smallest point.
template <class T> class LazyHull {
 public:
  void open(In<T> ordered) {
    ordered_ = ordered, held_ = int(ordered.size);
    known_.assign({{0, true}, {held_, false}});
  }

  double position(int place) const { return place ? double(ordered_[place - 1]) * kOne : 0; }

  // The edge that reaches from before a place up to it or past it. Beyond the last is the tail.
  Edge edge_over(int place) {
    if (place > held_) return {position(held_), 2 * kOne, double(held_), 0};
    auto end = known_.begin() + 1;
    while (end->place < place) ++end;
    while (!end->ends_an_edge) {
      if (const int peak = highest(end[-1].place, end->place)) {
        end = known_.insert(end, {peak, false}) + (peak < place);
      } else {
        end->ends_an_edge = true;
      }
    }
    const int start = end[-1].place;
    return {position(start), position(end->place), double(start), double(end->place - start)};
  }

  Vertex vertex(int place) { return {place ? edge_over(place) : Edge{}, edge_over(place + 1), 0}; }

  // As `Bounds::solve` wants it.
  template <class Turn> Vertex vertex_where(Turn turn, int) {
    int low = 0, high = held_;
    while (low < high) {
      const Edge edge = edge_over(low + (high - low) / 2 + 1);
      turn(edge) ? low = int(edge.base + edge.rise) : high = int(edge.base);
    }
    return vertex(low);
  }

 private:
  static constexpr double kOne = kMagnification<T>;
  static constexpr int kBlock = 16;  // points whose heights are bounded together

  struct Known {
    int place;          // of a vertex
    bool ends_an_edge;  // whether there is no vertex between it and the known one before
  };

  // The place between two vertices that is highest above their chord, or 0 if none is above it.
  // A height is in points, and is worked out in doubles so that float32 cannot pick a wrong one.
  int highest(int start, int end) {
    const double left = position(start), slope = (end - start) / (position(end) - left);
    const auto height = [&](int place) {
      return (place - start) - slope * (position(place) - left);
    };
    // Less than this is rounding, on which a straight run would be split again and again.
    double best = 4 * std::numeric_limits<double>::epsilon() * (end - start);
    int first = start + 1, last = end;
    if (last - first > kBlock) {
      // No point of a block is higher than the block's first one by more than their count.
      const int blocks = (last - first + kBlock - 1) / kBlock;
      double *firsts = firsts_.reserve(blocks), reached = best, most = best;
      for (int i = 0; i < blocks; ++i)
        reached = std::max(reached, firsts[i] = height(first + i * kBlock));
      int chosen = 0;
      for (int i = 0; i < blocks; ++i) {
        if (firsts[i] + kBlock <= reached) continue;
        const int from = std::min(first + i * kBlock, last - kBlock);
        Vector<double> top = splat(-kInfinity<double>);
        for (int k = 0; k < kBlock; k += kLanes<double>) {
          const Vector<double> run = load_as<double>(&ordered_[from + k - 1]) * kOne - left;
          top = greater((lane_numbers<double>() + double(k)) - slope * run, top);
        }
        const double peak = greatest_of(top) + (from - start);
        chosen = peak > most ? from : chosen;
        most = std::max(most, peak), reached = std::max(reached, peak);
      }
      if (!chosen) return 0;
      first = chosen, last = chosen + kBlock;
    }
    int found = 0;
    for (int place = first; place < last; ++place) {
      const double here = height(place);
      found = here > best ? place : found;
      best = std::max(best, here);
    }
    return found;
  }

  In<T> ordered_{};
  int held_ = 0;
  std::vector<Known> known_;  // in order, from the origin to the largest point
  Scratch<double> firsts_;    // the height of each block's first point
};

template <class T> class GrenanderStep {
 public:
  static bool fits(Sizes<7> sizes) {
    const auto [ordered, held, x, lower, upper, inserted, log_f] = sizes;
    return ordered > 0 && is_stream(ordered) && inserted == ordered &&
           are_scalars(held, x, lower, upper, log_f);
  }

  // The first `held` of `ordered` are the past. `inserted` may be the same memory as `ordered`.
  void operator()(In<T> ordered, In<int> held, In<T> x, In<T> lower, In<T> upper, Out<T> inserted,
                  Out<T> log_f) {
    const In<T> past{ordered.data, std::clamp<Index>(held[0], 0, ordered.size - 1)};
    int below = 0;
    Search<T>()(past, {x.data, 1}, {&below, 1});
    const Bounds<T> bounds{lower[0], upper[0]};
    log_f[0] = bounds.sound() ? std::log(height(past, below + 1, bounds)) : kNaN<T>;
    copy_unless_same(ordered, inserted);
    std::copy_backward(&inserted[below], &inserted[past.size], inserted.data + past.size + 1);
    inserted[below] = x[0];
  }

 private:
  T height(In<T> past, int place, const Bounds<T>& bounds) {
    hull_.open(past);
    const int held = int(past.size);
    const double largest = hull_.position(held);
    Fit fit;
    if (held > 0 && bounds.needs_level(largest)) {
      // With no bounds, the cap is the origin and the foot is the largest point.
      const bool bounded = bounds.lower > 0 || bounds.upper < kInfinity<double>;
      fit = bounded ? bounds.solve(hull_, fit) : Fit{{}, hull_.vertex(held)};
    }
    return Heights<T>(bounds, fit, largest, true).on_edge(hull_.edge_over(place));
  }

  LazyHull<T> hull_;
};

}  // namespace jaxmono
