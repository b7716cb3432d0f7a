// The offline fit's log-likelihood at some times, from those times' versions of the hull tree.
//
// A hull may have an edge for each point, so a thread takes only `kPart` points of one fit.

#include "versions.h"

extern "C" __global__ void add_up_by_tree(const Call call) {
  const auto [stream, item, idle] = Thread(call);
  if (idle) return;
  const auto prefixes = call.prefixes[stream];
  const int time = prefixes[item % prefixes.size], first = item / prefixes.size * kPart;
  const int end = min(first + kPart, time);
  const Bounds bounds = bounds_of(call, stream);
  double total = bounds.sound() ? 0 : not_a_number<double>();
  if (first < end && bounds.sound()) {
    const TreeHull hull = hull_at(call, stream, time);
    const Vertex last = hull.last_vertex();
    const Scale fit = hull.scale(bounds, last);
    for (int count = first; count < end;) {
      const auto is_counted = [&](const Edge& edge) {
        return edge.base + edge.rise <= Real(count);
      };
      const Edge edge = hull.vertex_where(is_counted).right;
      const int top = clamp(int(edge.base + edge.rise), count + 1, end);
      total += Real(top - count) * fit.log_height(bounds, edge, last.position());
      count = top;
    }
  }
  call.sums[stream][item] = Real(total);
}
