// The bounded maximum-likelihood fit, read off a hull. bounded.py explains the method.
//
// The CUDA kernels use this file too, and their compiler has no standard library. So it includes
// nothing, and takes `infinity`, `kTiny` and `fma` from whichever file includes it. A stream has
// the precision T, and the solver works in `Work`.
#pragma once

namespace jaxmono {

// As `jaxmono.core.numerics.magnification`: the position of 1.
template <class T> constexpr T kMagnification = T(sizeof(T) == 4 ? 0x1p64 : 0x1p128);

// Any number as a position that the hulls can take.
template <class T> T magnified(T x) {
  return (x <= 1 ? (x < kTiny<T> ? kTiny<T> : x) : 1) * kMagnification<T>;
}

template <class Work> struct EdgeIn {
  Work start, end;
  Work base;  // observations at or below `start`
  Work rise;  // observations in (start, end]

  Work width() const { return end - start; }
  Work slope() const { return rise / width(); }
  bool is_steeper_than(const EdgeIn& other) const {
    return rise * other.width() > other.rise * width();
  }
};

// A vertex is the two edges that meet at it. The origin's left edge has width 0.
template <class Work> struct VertexIn {
  EdgeIn<Work> left, right;
  int place;  // where the hull that gave it should look next time

  Work position() const { return left.end; }
  Work total() const { return left.base + left.rise; }
};

// The two vertices where the bounds bite.
template <class Work> struct FitIn {
  VertexIn<Work> cap{}, foot{};

  // The observations between them.
  Work held() const { return foot.total() - cap.total(); }
};

template <class T, class Work = double> struct Bounds {
  using Edge = EdgeIn<Work>;
  using Vertex = VertexIn<Work>;
  using Fit = FitIn<Work>;
  static constexpr Work kOne = kMagnification<T>;

  Work lower, upper;

  bool sound() const { return lower >= 0 && lower <= 1 && upper >= 1; }
  bool force_uniform() const { return lower >= 1 || upper <= 1; }

  // The mass left by a density that is `upper` up to a position and `lower` after.
  Work spare_mass(Work position) const {
    const Work whole = (1 - lower) * kOne;
    return position == 0 ? whole : fma(lower - upper, position, whole);
  }

  // The mass that the bounds leave for the edges between the cap and the foot.
  Work free_mass(const Fit& fit) const {
    return spare_mass(fit.cap.position()) + lower * (fit.foot.position() - fit.cap.position());
  }

  // The slope at which a fit's height reaches `upper`, as an edge, so that products can compare it.
  Edge steepest(const Fit& fit) const {
    return {0, free_mass(fit), 0, fit.held() > 0 ? upper * fit.held() : infinity<Work>()};
  }

  // False where there are no data, the bounds force a uniform, or all data get `upper`.
  bool needs_level(Work largest) const { return !force_uniform() && spare_mass(largest) < 0; }

  // Newton's method from a guess. A hull's `vertex_where(turn, near)` is the vertex at which
  // `turn` becomes false of its edges. After two rounds the cap must move right for the search to
  // go on, so there are no more rounds than vertices, whatever the numbers.
  template <class Hull> Fit solve(Hull& hull, Fit fit) const {
    Edge limit = steepest(fit);
    for (int round = 0;; ++round) {
      const auto capped = [&](const Edge& edge) {
        return edge.is_steeper_than(limit) && spare_mass(edge.end) > 0;
      };
      const Vertex cap = hull.vertex_where(capped, fit.cap.place);
      const Work spare = spare_mass(cap.position());
      const auto above_lower = [&](const Edge& edge) {
        const Work run = edge.start - cap.position();
        const Work excess = (edge.base - cap.total()) * edge.width() - run * edge.rise;
        return edge.rise > 0 && (run < 0 || lower * excess < spare * edge.rise);
      };
      const bool moved = round < 2 || cap.position() > fit.cap.position();
      fit = {cap, hull.vertex_where(above_lower, fit.foot.place)};
      limit = steepest(fit);
      const bool wrong = limit.is_steeper_than(cap.left) || cap.right.is_steeper_than(limit);
      if (!moved || !wrong) return fit;
    }
  }
};

// What the bounds and the tail rule make of a height, while the largest point stays the same.
template <class T> class Limits {
 public:
  template <class Work> Limits(const Bounds<T, Work>& bounds, Work largest, bool extend_tail) {
    const bool free = bounds.needs_level(largest), uniform = largest == 0 || bounds.force_uniform();
    const T lower = T(bounds.lower), upper = T(bounds.upper);
    largest_ = T(largest);
    most_ = uniform ? 1 : upper;
    least_ = tail_ = free ? lower : most_;
    if (!free && !uniform) tail_ = T(lower + bounds.spare_mass(largest) / (bounds.kOne - largest));
    // A tail that is 0 but for rounding, as with 1.5 up to 2/3, counts as 0.
    extended_ = extend_tail && !uniform && lower == 0 && upper * largest_ >= kMagnification<T>;
  }

  // The fit at a position, from its height there before clipping. `last()` gives that of the edge
  // that ends at the largest point, which only the tail rule needs.
  template <class Last> T height(T position, T unclipped, Last last) const {
    if (!extended_) return position > largest_ ? tail_ : clipped(unclipped);
    const T tail = clipped(last());
    return (position > largest_ ? tail : clipped(unclipped)) /
           (1 + tail * (1 - largest_ / kMagnification<T>));
  }

 private:
  // NaN becomes the least height.
  T clipped(T height) const {
    const T raised = least_ < height ? height : least_;
    return raised < most_ ? raised : most_;
  }

  T largest_, least_, most_, tail_;
  bool extended_;
};

}  // namespace jaxmono
