// Penalised spline fits, in three launches a refit: measure the fit, find its curvature, and step.
//
// `plain/spline.py` defines the method, and `cpu/spline.h` has the words used here. Terms come
// in *blocks* of four, and members are the last axis of every array. The curvature is a difference
// of large sums, so those are in doubles. A launch's number is that of the refits already done.

constexpr int kKnots = kSpans + 3, kCells = kSpans * kSpan, kRank = 4 * kBlocks;

// Numbers that a thread reads at once.
template <class T> struct alignas(16) Four {
  T values[4];

  T& operator[](int i) { return values[i]; }
  T operator[](int i) const { return values[i]; }
};

using Reals = Four<Real>;
using Doubles = Four<double>;

// Call `visit(i)` for each i below a count. A thread's own arrays stay in its registers only if
// every loop over them is written out.
template <int Count, class Visit> void unrolled(Visit visit) {
#pragma unroll
  for (int i = 0; i < Count; ++i) visit(i);
}

template <class To, class From> Four<To> converted(Four<From> four) {
  return {To(four[0]), To(four[1]), To(four[2]), To(four[3])};
}

template <class T> Four<T> plus(Four<T> total, T factor, Four<T> four) {
  unrolled<4>([&](int i) { total[i] = fma(factor, four[i], total[i]); });
  return total;
}

inline Real plus_dot(Real total, Reals a, Reals b) {
  unrolled<4>([&](int i) { total = fma(a[i], b[i], total); });
  return total;
}

template <class T> Four<T> shifted(Four<T> window, T last) {
  return {window[1], window[2], window[3], last};
}

// The place of an entry in a lower triangle.
constexpr int in_triangle(int row, int column) { return row * (row + 1) / 2 + column; }

// One member's items of an array.
template <class Item> struct Own {
  Span<Item> items;

  Item& operator[](int i) const { return items[i * kMembers]; }
};

// A thread's stream and member, and what it reads of the model.
struct Member {
  Index stream;
  int member;
  bool idle;
  Own<const Reals> axes;  // [knots, blocks]
  Own<const Real> bases;  // [cells]
  Span<const Reals> blend;

  Member(const Call& call, Thread thread)
      : stream(min(thread.stream, call.streams - 1)),
        member(thread.place % kMembers),
        idle(thread.idle),
        axes(own<const Reals>(call.axes)),
        bases(own<const Real>(call.bases)),
        blend(call.blend.as<const Reals>(stream)) {}

  template <class Item, class T> Own<Item> own(const Batch<T>& array) const {
    return {array.template as<Item>(stream).from(member)};
  }

  // A knot's coefficient.
  Real drawn(const Reals (&terms)[kBlocks], int k) const {
    Real total = 0;
    unrolled<kBlocks>([&](int b) { total = plus_dot(total, axes[k * kBlocks + b], terms[b]); });
    return total;
  }
};

// Record the fit after so many refits, and what the next needs of it.
//
// `counts` and `totals` are cumulative. A knot's band is its weight times those of itself and of
// the next three knots, summed over masses that add up to 1 over the scale.
extern "C" __global__ void measure_fits(const Call call) {
  const Member fit(call, Thread(call));
  const int done = call.number;
  if (fit.idle || done > call.due[fit.stream][0]) return;
  const auto after = fit.own<Reals>(call.after);
  const auto before = fit.own<const Reals>(call.before);
  Reals terms[kBlocks];
  unrolled<kBlocks>([&](int b) {
    terms[b] = done ? after[b] : before[b];
    if (!done) after[b] = terms[b];
  });
  Real curve[kKnots], peak = -infinity<Real>();
  Reals window{};
#pragma unroll 3
  for (int k = 0; k < kKnots; ++k) {
    window = shifted(window, curve[k] = fit.drawn(terms, k));
    if (k < 3) continue;
    unrolled<kSpan>([&](int c) {
      peak = max(peak, plus_dot(fit.bases[(k - 3) * kSpan + c], fit.blend[c], window));
    });
  }

  const Span<const double> totals = call.totals[fit.stream];
  const int following = min(done + 1, totals.size - 1);
  const Span<const int> old = call.counts[fit.stream].from(done * kCells);
  const Span<const int> counts = call.counts[fit.stream].from(following * kCells);
  const auto band = fit.own<Doubles>(call.band);
  Doubles centre[kBlocks] = {}, pull[kBlocks] = {}, products[4] = {}, sums{}, counted{};
  double total = 0, gain = 0;
  window = {0, curve[0], curve[1], curve[2]};
#pragma unroll 1
  for (int k = 0; k < kKnots; ++k) {
    if (k < kSpans) {
      window = shifted(window, curve[k + 3]);
      unrolled<kSpan>([&](int c) {
        const int cell = k * kSpan + c;
        const Doubles blend = converted<double>(fit.blend[c]);
        const Real log_mass = plus_dot(fit.bases[cell], fit.blend[c], window) - peak;
        const double mass = exp(log_mass);
        unrolled<4>([&](int a) { products[a] = plus(products[a], mass * blend[a], blend); });
        sums = plus(sums, mass, blend);
        counted = plus(counted, double(counts[cell]), blend);
        total += mass, gain = fma(double(counts[cell]) - old[cell], double(log_mass), gain);
      });
    }
    // The span's first knot is finished, and the others move up.
    unrolled<kBlocks>([&](int b) {
      const Doubles along = converted<double>(fit.axes[k * kBlocks + b]);
      centre[b] = plus(centre[b], sums[0], along), pull[b] = plus(pull[b], counted[0], along);
    });
    band[k] = products[0];
    sums = shifted(sums, 0.0), counted = shifted(counted, 0.0);
    unrolled<3>([&](int a) { products[a] = shifted(products[a + 1], 0.0); });
    products[3] = {};
  }

  const double n = totals[following], log_total = log(total), scale = 1 / total;
  fit.own<double>(call.gains)[done] = gain - (n - totals[done]) * log_total;
  fit.own<double>(call.scales)[0] = scale;
  const auto curves = fit.own<Real>(call.curves);
#pragma unroll 3
  for (int k = 0; k < kKnots; ++k) curves[done * kKnots + k] = curve[k] - peak - Real(log_total);
  unrolled<kBlocks>([&](int b) {
    const Doubles mean = plus(Doubles{}, scale, centre[b]);
    fit.own<Doubles>(call.centres)[b] = mean;
    fit.own<Reals>(call.gradient)[b] =
        plus(converted<Real>(plus(pull[b], -n, mean)), Real(-1), terms[b]);
  });
}

// A thread makes one block of a member's curvature.
extern "C" __global__ void __launch_bounds__(64, 8) find_curvature(const Call call) {
  const Thread thread(call);
  const Member fit(call, thread);
  if (fit.idle || call.number >= call.due[fit.stream][0]) return;
  const int place = thread.place / kMembers;
  int upper = 0;
  while (in_triangle(upper + 1, 0) <= place) ++upper;
  const int lower = place - in_triangle(upper, 0);
  const auto axis = [&](int k, int b) { return converted<double>(fit.axes[k * kBlocks + b]); };
  const auto band = fit.own<Doubles>(call.band);
  // A knot's share of the band times the axes is complete once that knot is passed.
  Doubles ahead[4] = {{}, axis(0, upper), axis(1, upper), axis(2, upper)};
  Doubles owed[4] = {}, block[4] = {};
  // Four turns are written out, so that little moves between registers.
#pragma unroll 4
  for (int k = 0; k < kKnots; ++k) {
    const Doubles row = band[k];
    unrolled<3>([&](int a) {
      ahead[a] = ahead[a + 1];
      owed[a] = plus(owed[a + 1], row[a], ahead[0]);
    });
    ahead[3] = axis(min(k + 3, kKnots - 1), upper);
    unrolled<4>([&](int i) { owed[3][i] = row[3] * ahead[0][i]; });
    Doubles informed = owed[0];
    unrolled<3>([&](int a) { informed = plus(informed, row[a + 1], ahead[a + 1]); });
    const Doubles along = axis(k, lower);
    unrolled<4>([&](int a) { block[a] = plus(block[a], informed[a], along); });
  }
  const auto centres = fit.own<Doubles>(call.centres);
  const double scale = fit.own<double>(call.scales)[0];
  const double n = call.totals[fit.stream][call.number + 1];
  const Doubles first = centres[upper], second = centres[lower];
  unrolled<4>([&](int a) {
    const Doubles spread = plus(plus(Doubles{}, scale, block[a]), -first[a], second);
    fit.own<Reals>(call.curvature)[4 * place + a] = converted<Real>(plus(Doubles{}, n, spread));
  });
}

// Turn the slope into Newton's step, by the Cholesky factor and then by its transpose. The factor
// would not fit one thread's registers, so four lanes share it. Each has one row of every block,
// and those rows' entries of the slope.
inline void solve(Own<Reals> curvature, int lane, Real (&step)[kBlocks]) {
  Reals rows[kBlocks][kBlocks];
  const auto entry = [&](int b, int column) -> Real& { return rows[b][column / 4][column % 4]; };
  Real inverses[kBlocks] = {};  // of the factor's diagonal, which is itself left as 0
  unrolled<kBlocks>([&](int b) {
    unrolled<kBlocks>([&](int c) {
      if (c <= b) rows[b][c] = curvature[4 * in_triangle(b, c) + lane];
    });
  });
  unrolled<kBlocks>([&](int b) {
    unrolled<4>([&](int a) {
      Real& diagonal = rows[b][b][a];
      if (a == lane) diagonal += 4 * kEpsilon<Real> * diagonal + 1;
    });
  });
  unrolled<kRank>([&](int j) {
    const int block = j / 4, owner = j % 4;
    const Real inverse = quick_inverse(quick_sqrt(from_lane<4>(entry(block, j), owner)));
    const Real solved = from_lane<4>(step[block], owner) * inverse;
    if (lane == owner) inverses[block] = inverse, step[block] = solved;
    if (lane <= owner) entry(block, j) = 0;
    unrolled<kBlocks>([&](int b) {
      if (b >= block) step[b] = fma(-(entry(b, j) *= inverse), solved, step[b]);
    });
    unrolled<kRank>([&](int k) {
      if (k <= j) return;
      const Real other = from_lane<4>(entry(k / 4, j), k % 4);
      unrolled<kBlocks>([&](int b) {
        if (b >= k / 4) entry(b, k) = fma(-entry(b, j), other, entry(b, k));
      });
    });
  });
  unrolled<kRank>([&](int turn) {
    const int j = kRank - 1 - turn, block = j / 4;
    Real later = 0;
    unrolled<kBlocks>([&](int b) {
      if (b >= block) later = fma(entry(b, j), step[b], later);
    });
    later = sum_across<4>(later);
    if (lane == j % 4) step[block] = (step[block] - later) * inverses[block];
  });
}

// Take Newton's step, damped so that no cell's log-mass rises by more than its room. Four lanes
// share a member, and a warp's members are all of one stream.
extern "C" __global__ void move_fits(const Call call) {
  Thread thread(call);
  const int lane = thread.place % 4, done = call.number;
  thread.place /= 4;
  const Member fit(call, thread);
  if (fit.idle || done >= call.due[fit.stream][0]) return;
  Real own[kBlocks], drift = 0, damping = 1;
  unrolled<kBlocks>([&](int b) { own[b] = fit.own<Reals>(call.gradient)[b][lane]; });
  solve(fit.own<Reals>(call.curvature), lane, own);
  Reals step[kBlocks];
  unrolled<kBlocks>([&](int b) {
    drift = fma(Real(fit.own<Doubles>(call.centres)[b][lane]), own[b], drift);
    unrolled<4>([&](int a) { step[b][a] = from_lane<4>(own[b], a); });
  });
  drift = sum_across<4>(drift);

  // Each lane looks at a quarter of the spans.
  constexpr int kQuarter = (kSpans + 3) / 4;
  const auto curves = fit.own<Real>(call.curves);
  const Span<const int> counts = call.counts[fit.stream].from((done + 1) * kCells);
  const Real n = Real(call.totals[fit.stream][done + 1]);
  Reals window{}, before{};
#pragma unroll 3
  for (int turn = 0; turn < kQuarter + 3; ++turn) {
    const int k = min(lane * kQuarter, kSpans - kQuarter) + turn;
    window = shifted(window, fit.drawn(step, k));
    before = shifted(before, curves[done * kKnots + k]);
    if (turn < 3) continue;
    unrolled<kSpan>([&](int c) {
      const Real rise = plus_dot(-drift, fit.blend[c], window);
      if (!(rise > damping)) return;  // since the room is at least 1
      const int cell = (k - 3) * kSpan + c;
      const Real log_mass = plus_dot(fit.bases[cell], fit.blend[c], before);
      const Real room = log((Real(counts[cell]) + 1) / n) - log_mass;
      damping = max(damping, rise / max(room, Real(1)));
    });
  }
  damping = greatest_across<4>(damping);
  if (!is_finite(drift)) return;
  unrolled<kBlocks>([&](int b) { fit.own<Reals>(call.after)[b][lane] += own[b] / damping; });
}
