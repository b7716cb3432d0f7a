// The least concave majorant of points of an empirical distribution.
#pragma once

#include <vector>

#include "heights.h"
#include "vectors.h"

namespace jaxmono {

// Points that are tested against a chord at once.
constexpr int kGroup = 32;

// Points from the origin to a last one beyond 1. Both arrays have `kGroup` entries to spare.
template <class T> struct Points {
  const T* position;
  const T* total;  // observations at or below each

  Edge edge(int start, int end) const {
    return {position[start], position[end], total[start], total[end] - total[start]};
  }

  // Whether `middle` lies above the chord of two others. This compares the slopes on its two
  // sides, each with full relative accuracy, so it is right at any scale.
  bool bends(int start, int middle, int end) const {
    return (total[middle] - total[start]) * (position[end] - position[middle]) >
           (total[end] - total[middle]) * (position[middle] - position[start]);
  }

  // Which of `kGroup` points from `first` on lie above the chord and before its end.
  std::uint32_t above(int start, int first, int end) const {
    const T left = position[start], right = position[end], low = total[start], high = total[end];
    std::uint32_t bits = 0;
    for (int i = 0; i < kGroup; i += kLanes<T>) {
      const Vector<T> x = load(position + first + i), y = load(total + first + i);
      bits |= true_lanes((y - low) * (right - x) > (high - y) * (x - left)) << i;
    }
    return bits & lowest_bits(std::min(end - first, kGroup));
  }

  // Call `visit` on each point from `first` on that lies above the chord.
  template <class Visit> void for_each_above(int start, int first, int end, Visit visit) const {
    int group = first & -kLanes<T>;
    std::uint32_t wanted = ~0u << (first - group);
    do {
      for_each_bit(above(start, group, end) & wanted, [&](int i) { visit(group + i); });
      wanted = ~0u;
    } while ((group += kGroup) < end);
  }
};

// The vertices of the hull of `size` points whose positions and totals do not decrease.
//
// Only points above the hull of a sparse sample can be vertices, and vectors find those.
template <class T> void find_hull(Points<T> points, int size, std::vector<int>& hull) {
  constexpr int stride = 64;
  const auto push = [&](int point) {
    while (hull.size() > 1 && !points.bends(hull.end()[-2], hull.back(), point)) hull.pop_back();
    hull.push_back(point);
  };
  hull.clear();
  for (int point = 0; point < size - 1; point += stride) push(point);
  push(size - 1);
  const std::vector<int> sparse = std::exchange(hull, {0});
  for (std::size_t i = 1; i < sparse.size(); ++i) {
    points.for_each_above(sparse[i - 1], sparse[i - 1] + 1, sparse[i], push);
    push(sparse[i]);
  }
}

}  // namespace jaxmono
