// Online Grenander on a short stream, in one launch. A warp follows the hull, and the fit within
// its bounds, from step to step. It writes nothing to the card's memory but its scores.

#include "warp_hull.h"

// A fit stays right while the four edges at its cap and its foot stay, and keep their heights on
// the same sides of the bounds. A lane watches each of them, so a step seldom needs the solver.
class Follower {
 public:
  Follower(const WarpHull& hull, const Bounds& bounds, int lane)
      : hull_(hull), bounds_(bounds), lane_(lane) {}

  // The steps of a resumed state's past want no score, so they need no fit.
  Scale scale(bool is_wanted) {
    if (lanes_where(is_wanted && rise_ * scale_.mass < bound_ * scale_.held)) solve();
    return scale_;
  }

  void count(int place) {
    if (place > cap_ && place <= foot_) scale_.held += 1;
    if (place > start_ && place <= end_) rise_ += sign();
  }

  // After an observation has been counted, and has made the edges between two vertices anew.
  void renew(int start, int end, bool is_largest) {
    if (is_largest) return spoil();
    if (lanes_where(start < end_ && end > start_)) watch();
  }

 private:
  // Lanes 0 and 1 watch the cap's left edge and its right one, and lanes 2 and 3 the foot's.
  bool at_cap() const { return lane_ < 2; }
  bool on_left() const { return lane_ % 2 == 0; }
  Real sign() const { return on_left() ? 1 : -1; }

  void spoil() { start_ = end_ = kOrigin, rise_ = -infinity<Real>(), bound_ = 0; }

  void solve() {
    const Vertex cap{{0, hull_.position(cap_), 0, 0}, {}, cap_};
    const Vertex foot{{0, hull_.position(foot_), 0, scale_.held}, {}, foot_};
    const Fit fit = hull_.fit(bounds_, {cap, foot});
    cap_ = fit.cap.place, foot_ = fit.foot.place, scale_ = Scale::of(bounds_, fit);
    watch();
  }

  void watch() {
    const int after_cap = hull_.after(cap_), after_foot = hull_.after(foot_);
    const int vertex = at_cap() ? cap_ : foot_, after = at_cap() ? after_cap : after_foot;
    const Real bound = at_cap() ? bounds_.upper : bounds_.lower;
    end_ = on_left() ? vertex : after;
    const bool is_edge = end_ != kOrigin && end_ <= hull_.largest();
    const bool bites = bounds_.needs_level(hull_.position(hull_.largest()));
    if (!is_edge || !bites || bound == 0 || bound == infinity<Real>()) {
      start_ = end_ = kOrigin, rise_ = bound_ = 0;
      return;
    }
    const Link link = hull_.link(end_);
    start_ = link.start(), rise_ = sign() * Real(link.rise());
    bound_ = sign() * bound * hull_.edge(end_, link).width();
    if (!on_left() && start_ != vertex) spoil();  // which is a vertex no longer
  }

  const WarpHull& hull_;
  const Bounds bounds_;
  const int lane_;
  int cap_ = kOrigin, foot_ = kOrigin;
  Scale scale_{0, kOne};
  // This lane's edge, its rise, and its bound times its width. The last two are negated on the
  // right of a vertex, so that the fit is always wrong if the rise is too small.
  int start_ = kOrigin, end_ = kOrigin;
  Real rise_ = 0, bound_ = 0;
};

// What a step's score is made from. Each lane keeps one step's, and then they all score at once.
struct Step {
  Scale scale;
  int end, largest;
  Link over, last;
};

extern "C" __global__ void score_by_warp(const Call call) {
  const Index stream = blockIdx.x;
  const int lane = threadIdx.x;
  const Span<Real> log_f = call.log_f[stream];
  const Bounds bounds = bounds_of(call, stream);
  const int start = call.start[stream][0];
  const int stop = bounds.sound() ? clamp(call.stop[stream][0], 0, log_f.size) : 0;
  for (int time = stop + lane; time < log_f.size; time += kWarp)
    log_f[time] = bounds.sound() ? 0 : not_a_number<Real>();
  if (stop == 0) return;

  // Until a step is scored, its entry holds its observation's place.
  Places& places = block_memory<Places>();
  places.sort(call.x[stream], stop, log_f, lane);
  WarpHull hull(places, stop, lane);
  Follower follower(hull, bounds, lane);
  for (int first = 0; first < stop; first += kWarp) {
    const int time = first + lane, own_place = time < stop ? int(log_f[time]) : 0;
    const int turns = min(kWarp, stop - first);
    const bool is_wanted = first + kWarp > start;
    Step own{};
    for (int turn = 0; turn < turns; ++turn) {
      const int place = from_lane(own_place, turn);
      const int end = hull.end_over(place), largest = hull.largest();
      const Scale scale = follower.scale(is_wanted);
      if (turn == lane) own = {scale, end, largest, hull.link(end), hull.link(largest)};
      follower.count(place);
      const int kept = hull.insert(place, end);
      if (kept != end) follower.renew(kept, end, end == place);
    }
    const Edge over = hull.edge(own.end, own.over), last = hull.edge(own.largest, own.last);
    if (time < stop)
      log_f[time] = time >= start ? own.scale.log_score(bounds, over.end, over, last) : 0;
  }
}
