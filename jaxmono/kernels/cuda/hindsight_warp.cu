// The offline fit's log-likelihood at some times, by a warp that follows a short stream's hull.

#include "warp_hull.h"

extern "C" __global__ void add_up_by_warp(const Call call) {
  const Index stream = blockIdx.x;
  const int lane = threadIdx.x, count = int(call.x.size);
  const auto prefixes = call.prefixes[stream];
  const Span<Real> order = call.places[stream];
  const Bounds bounds = bounds_of(call, stream);
  Places& places = block_memory<Places>();
  places.sort(call.x[stream], count, order, lane);
  WarpHull hull(places, count, lane);
  int time = 0, own_place = 0;
  Fit fit{{{}, {}, kOrigin}, {{}, {}, kOrigin}};
  for (int item = 0; item < prefixes.size; ++item) {
    for (const int end = min(prefixes[item], count); time < end; ++time) {
      if (time % kWarp == 0) own_place = int(order[min(time + lane, count - 1)]);
      const int place = from_lane(own_place, time % kWarp);
      hull.insert(place, hull.end_over(place));
    }
    fit = hull.fit(bounds, fit);
    const Scale scale = Scale::of(bounds, fit);
    const Real largest = hull.position(hull.largest());
    Real own = bounds.sound() ? 0 : not_a_number<Real>();
    hull.for_each_own_edge(
        [&](const Edge& edge) { own += edge.rise * scale.log_height(bounds, edge, largest); });
    const Real total = sum_across(own);
    if (lane == 0) call.sums[stream][item] = total;
  }
}
