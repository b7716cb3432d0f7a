// One step of online Grenander: score a point by the fit to a sorted past, and then insert it.
// The score needs only the edge above the point, and the vertices where the bounds bite.
#pragma once

#include "lazy_hull.h"
#include "search.h"

namespace jaxmono {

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
      fit = bounded ? bounds.solve(hull_, fit) : Fit{{}, hull_.last_vertex()};
    }
    return Heights<T>(bounds, fit, largest, true).on_edge(hull_.edge_over(place));
  }

  LazyHull<T> hull_;
};

}  // namespace jaxmono
