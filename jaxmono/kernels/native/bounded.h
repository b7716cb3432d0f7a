// The bounded maximum-likelihood fit, read off a hull. bounded.py explains the method.
#pragma once

#include <cmath>

#include "vectors.h"

namespace jaxmono {

// As `jaxmono.core.numerics.magnification`: the position of 1.
template <class T> constexpr T kMagnification = sizeof(T) == 4 ? 0x1p64 : T(0x1p128);

// Any number as a position that the hulls can take.
template <class T> T magnified(T x) {
  return (x <= 1 ? std::max(x, kTiny<T>) : 1) * kMagnification<T>;
}

struct Edge {
  double start, end;
  double base;  // observations at or below `start`
  double rise;  // observations in (start, end]

  double width() const { return end - start; }
  double slope() const { return rise / width(); }
};

// A vertex is the two edges that meet at it. The origin's left edge has width 0.
struct Vertex {
  Edge left, right;
  int place;  // where the hull that gave it should look next time

  double position() const { return left.end; }
  double total() const { return left.base + left.rise; }
};

// The two vertices where the bounds bite.
struct Fit {
  Vertex cap{}, foot{};
};

template <class T> struct Bounds {
  static constexpr double kOne = kMagnification<T>;

  double lower, upper;

  bool sound() const { return lower >= 0 && lower <= 1 && upper >= 1; }
  bool force_uniform() const { return lower >= 1 || upper <= 1; }

  // The mass left by a density that is `upper` up to a position and `lower` after.
  double spare_mass(double position) const {
    const double whole = (1 - lower) * kOne;
    return position == 0 ? whole : std::fma(lower - upper, position, whole);
  }

  // The mass that the bounds leave for the edges between the cap and the foot.
  double free_mass(const Fit& fit) const {
    return spare_mass(fit.cap.position()) + lower * (fit.foot.position() - fit.cap.position());
  }

  double level(const Fit& fit) const {
    const double held = fit.foot.total() - fit.cap.total();
    return held > 0 ? held / free_mass(fit) : kInfinity<double>;
  }

  // False where there are no data, the bounds force a uniform, or all data get `upper`.
  bool needs_level(double largest) const { return !force_uniform() && spare_mass(largest) < 0; }

  // Newton's method from a guess. A hull's `vertex_where(turn, near)` is the vertex at which
  // `turn` becomes false of its edges.
  template <class Hull> Fit solve(Hull& hull, Fit fit) const {
    double steepest = upper * level(fit);
    for (int round = 0;; ++round) {
      const auto capped = [&](const Edge& edge) {
        return edge.rise > steepest * edge.width() && spare_mass(edge.end) > 0;
      };
      const Vertex cap = hull.vertex_where(capped, fit.cap.place);
      const double spare = spare_mass(cap.position());
      const auto above_lower = [&](const Edge& edge) {
        const double run = edge.start - cap.position();
        const double excess = (edge.base - cap.total()) * edge.width() - run * edge.rise;
        return edge.rise > 0 && (run < 0 || lower * excess < spare * edge.rise);
      };
      const bool moved = round < 2 || cap.position() > fit.cap.position();
      fit = {cap, hull.vertex_where(above_lower, fit.foot.place)};
      steepest = upper * level(fit);
      const bool wrong = cap.left.rise < steepest * cap.left.width() ||
                         cap.right.rise > steepest * cap.right.width();
      if (!moved || !wrong) return fit;
    }
  }
};

// Turns a hull's slopes into the fit's heights. It can follow new observations by itself, for
// as long as the four edges at the cap and the foot stay and the largest point does.
template <class T> class Heights {
 public:
  Heights(const Bounds<T>& bounds, const Fit& fit, double largest, bool extend_tail) {
    const bool free = bounds.needs_level(largest), uniform = largest == 0 || bounds.force_uniform();
    const T lower = T(bounds.lower), upper = T(bounds.upper);
    const Edge edges[] = {fit.cap.left, fit.cap.right, fit.foot.left, fit.foot.right};
    for (int i = 0; i < 4; ++i) {
      starts_[i] = T(edges[i].start), ends_[i] = T(edges[i].end), rises_[i] = T(edges[i].rise);
    }
    limits_ = free ? Four{upper, -upper, lower, -lower} : kNaN<T> + Four{};
    held_ = T(fit.foot.total() - fit.cap.total());
    mass_ = T(bounds.free_mass(fit));
    largest_ = T(largest);
    most_ = uniform ? 1 : upper;
    least_ = tail_ = free ? lower : most_;
    if (!free && !uniform) tail_ = T(lower + bounds.spare_mass(largest) / (bounds.kOne - largest));
    // A tail that is 0 but for rounding, as with 1.5 up to 2/3, counts as 0.
    extended_ = extend_tail && !uniform && lower == 0 && upper * largest_ >= kMagnification<T>;
  }

  // Whether the bounds still bite at the cap and the foot.
  bool is_right() const { return !true_lanes(unclipped() * Four{1, -1, 1, -1} < limits_); }

  T on_edge(T start, T end, T rise) const {
    const T height = clipped(rise * mass_ / ((end - start) * held_));
    if (!extended_) return end > largest_ ? tail_ : height;
    const T last = clipped(unclipped()[2]);
    return (end > largest_ ? last : height) / (1 + last * (1 - largest_ / kMagnification<T>));
  }

  T on_edge(const Edge& edge) const { return on_edge(T(edge.start), T(edge.end), T(edge.rise)); }

  void count(T x) {
    const Four passed = x <= starts_ ? 1 + Four{} : Four{},
               reached = x <= ends_ ? 1 + Four{} : Four{};
    rises_ += reached - passed;
    held_ += reached[2] - reached[0];
  }

 private:
  using Four = Vector<T, 4 * sizeof(T)>;

  Four unclipped() const { return rises_ * mass_ / ((ends_ - starts_) * held_); }
  T clipped(T height) const { return std::min(most_, std::max(least_, height)); }

  Four starts_{}, ends_{}, rises_{};  // left and right of the cap, then of the foot
  Four limits_;                       // on those edges' heights, with upper limits negated
  T held_, mass_;                     // observations and mass between the cap and the foot
  T largest_, least_, most_, tail_;
  bool extended_;
};

}  // namespace jaxmono
