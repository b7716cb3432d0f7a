// The heights of a bounded fit, as a CPU finds them: it solves for the bounds in doubles.
#pragma once

#include <cmath>

#include "vectors.h"

// What bounded.h takes from the file that includes it.
namespace jaxmono {
using std::fma;
template <class T> constexpr T infinity() { return kInfinity<T>; }
}  // namespace jaxmono

#include "bounded.h"

namespace jaxmono {

using Edge = EdgeIn<double>;
using Vertex = VertexIn<double>;
using Fit = FitIn<double>;

// Turns a hull's slopes into the fit's heights. It can follow new observations by itself, for
// as long as the four edges at the cap and the foot stay and the largest point does.
template <class T> class Heights {
 public:
  Heights(const Bounds<T>& bounds, const Fit& fit, double largest, bool extend_tail)
      : limits_(bounds, largest, extend_tail) {
    const T lower = T(bounds.lower), upper = T(bounds.upper);
    const Edge edges[] = {fit.cap.left, fit.cap.right, fit.foot.left, fit.foot.right};
    for (int i = 0; i < 4; ++i) {
      starts_[i] = T(edges[i].start), ends_[i] = T(edges[i].end), rises_[i] = T(edges[i].rise);
    }
    least_ = bounds.needs_level(largest) ? Four{upper, -upper, lower, -lower} : kNaN<T> + Four{};
    held_ = T(fit.held());
    mass_ = T(bounds.free_mass(fit));
  }

  // Whether the bounds still bite at the cap and the foot.
  bool is_right() const { return !true_lanes(unclipped() * Four{1, -1, 1, -1} < least_); }

  T on_edge(T start, T end, T rise) const {
    const auto last = [&] { return unclipped()[2]; };
    return limits_.height(end, rise * mass_ / ((end - start) * held_), last);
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

  Four starts_{}, ends_{}, rises_{};  // left and right of the cap, then of the foot
  Four least_;                        // that those edges' heights may be, or else their negatives
  T held_, mass_;                     // observations and mass between the cap and the foot
  Limits<T> limits_;
};

}  // namespace jaxmono
