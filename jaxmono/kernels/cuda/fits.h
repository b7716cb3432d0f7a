// The fit within bounds, by the CPU's own solver. A card works in the stream's precision, since
// most cards are slow at doubles.
#pragma once

#include "../cpu/bounded.h"

using jaxmono::magnified;
using Bounds = jaxmono::Bounds<Real, Real>;
using Edge = Bounds::Edge;
using Vertex = Bounds::Vertex;
using Fit = Bounds::Fit;
using Limits = jaxmono::Limits<Real>;

constexpr Real kOne = Bounds::kOne;

inline Bounds bounds_of(const Call& call, Index stream) {
  return {call.lower[stream][0], call.upper[stream][0]};
}

// With no bounds, the cap is the origin and the foot is the largest point.
inline bool is_bounded(const Bounds& bounds) {
  return bounds.lower > 0 || bounds.upper < infinity<Real>();
}

// What turns a hull's slopes into a fit's heights.
struct Scale {
  Real held, mass;  // the observations between the cap and the foot, and the mass left for them

  static Scale of(const Bounds& bounds, const Fit& fit) {
    return {fit.held(), bounds.free_mass(fit)};
  }

  Real unclipped(const Edge& edge) const { return edge.rise * mass / (edge.width() * held); }

  // The fit's log-height at a position, given the edge over it and the one that ends at the largest
  // point. Where the tail would be 0, it takes the last height instead.
  Real log_score(const Bounds& bounds, Real position, const Edge& over, const Edge& last) const {
    const Limits limits(bounds, last.end, true);
    return log(limits.height(position, unclipped(over), [&] { return unclipped(last); }));
  }

  // The log-height on an edge that holds observations, with no such rule.
  Real log_height(const Bounds& bounds, const Edge& edge, Real largest) const {
    const Limits limits(bounds, largest, false);
    return log(limits.height(edge.end, unclipped(edge), [] { return Real(0); }));
  }
};
