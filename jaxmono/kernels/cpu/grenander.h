// The offline Grenander fit to sorted points.
#pragma once

#include "hull.h"

namespace jaxmono {

template <class T> class Grenander {
 public:
  static bool fits(Sizes<8> sizes) {
    const auto [ordered, counted, lower, upper, extend_tail, ends, heights, counts] = sizes;
    return is_stream(ordered) && counted == ordered && are_scalars(lower, upper, extend_tail) &&
           ends == ordered + 1 && heights == ends && counts == ends;
  }

  void operator()(In<T> ordered, In<bool> counted, In<T> lower, In<T> upper, In<bool> extend_tail,
                  Out<T> ends, Out<T> heights, Out<T> counts) {
    const int size = read(ordered, counted);
    find_hull(points(), size, hull_);
    const Bounds<T> bounds{lower[0], upper[0]};
    const double largest = position_[hull_.end()[-2]];
    const Fit fit =
        bounds.sound() && bounds.needs_level(largest) ? bounds.solve(*this, Fit{}) : Fit{};
    const Heights<T> fitted(bounds, fit, largest, extend_tail[0]);
    const int edges = int(hull_.size()) - 1;
    for (int i = 0; i < edges; ++i) {
      ends[i] = T(std::min(edge(i).end / kMagnification<T>, 1.0));
      heights[i] = fitted.on_edge(edge(i));
      counts[i] = T(edge(i).rise);
    }
    ends.fill(1, edges);
    heights.fill(heights[edges - 1], edges);
    counts.fill(0, edges);
    if (!bounds.sound()) heights.fill(kNaN<T>);
  }

  template <class Turn> Vertex vertex_where(Turn turn, int) const {
    int i = 0;
    while (i + 2 < int(hull_.size()) && turn(edge(i))) ++i;
    return {i ? edge(i - 1) : Edge{}, edge(i), i};
  }

 private:
  Points<T> points() const { return {position_.data(), total_.data()}; }
  Edge edge(int i) const { return points().edge(hull_[i], hull_[i + 1]); }

  // Keep the points that count, between the origin and one beyond 1. The result is their number.
  int read(In<T> ordered, In<bool> counted) {
    T* position = position_.reserve(ordered.size + 2 + kGroup);
    T* total = total_.reserve(ordered.size + 2 + kGroup);
    int held = 0;
    // A state's points all count up to some place, and that stretch is one copy.
    const Index leading = std::find(counted.begin(), counted.end(), false) - counted.begin();
    std::copy_n(ordered.data, held = int(leading), position + 1);
    for (Index i = leading; i < ordered.size; ++i) {
      position[held + 1] = ordered[i];
      held += counted[i];
    }
    position[0] = 0;
    for (int i = 1; i <= held; ++i) position[i] = magnified(position[i]);
    for (int i = 0; i <= held; ++i) total[i] = T(i);
    std::fill_n(position + held + 1, 1 + kGroup, 2 * kMagnification<T>);
    std::fill_n(total + held + 1, 1 + kGroup, T(held));
    return held + 2;
  }

  Scratch<T> position_, total_;
  std::vector<int> hull_;
};

}  // namespace jaxmono
