// The Bayes mixture of members whose log-scores are the rows of a table.
//
// A warp takes one *part* of the members through one *segment* of a stream, and writes the log of
// their total weight after each step. A second kernel adds up the parts.
//
// The warp multiplies linear weights in its registers, for a *group* of steps at a time. Each row
// has been divided by its largest height, so weights only shrink, and they are scaled back up after
// each group. A weight that has then fallen below a floor is raised to it. From then on it is
// *doubtful*: it is only an upper bound, which its sign bit records. If the doubtful weights could
// change a sum by a rounding error, the group is taken again in logs, which are exact at any scale.

#include "members.h"

constexpr int kGroup = 8;
// A height that underflowed, times a weight below 2, is less than this.
constexpr Real kFloor = 4 * kTiny<Real>;

struct Sizes {
  int rows, members, parts, steps, segments;

  explicit Sizes(const Call& call)
      : rows(int(call.peaks.size)),
        members(int(call.scores.size) / rows),
        parts((members - 1) / (kLanes * kEach) + 1),
        steps(int(call.steps.size)),
        segments((steps - 1) / kSegment + 1) {}

  // Where a part's total is kept before some step of a segment. The one after the last follows.
  int total_at(int part, int segment, int time) const {
    return part * (steps + segments) + segment + time;
  }
};

// Each lane has a term of each step's sum. Lane k gets the sum of step k, as does each `kGroup`-th
// lane after it. Two sums share each exchange, so this takes 9 exchanges and not 40.
inline Real sums_of_group(Real (&terms)[kGroup], int lane) {
#pragma unroll
  for (int gap = 1; gap < kGroup; gap *= 2) {
#pragma unroll
    for (int i = 0; i < kGroup; i += 2 * gap) {
      const Real even = terms[i], odd = terms[i + gap];
      const Real other = __shfl_xor_sync(kAllLanes, lane & gap ? even : odd, gap);
      terms[i] = (lane & gap ? odd : even) + other;
    }
  }
#pragma unroll
  for (int gap = kGroup; gap < kWarp; gap *= 2)
    terms[0] += __shfl_xor_sync(kAllLanes, terms[0], gap);
  return terms[0];
}

// One part's log-weights. They are seldom used, so their loops keep them out of the registers.
class LogWeights {
 public:
  // A part has every so-manyth member, so that each has some that are likely to do well.
  LogWeights(const Call& call, Index stream, int part, int segment, double (&logs)[kEach])
      : sizes_(call),
        scores_(call.scores[stream]),
        peaks_(call.peaks[stream]),
        impossible_(call.impossible[stream]),
        steps_(call.steps[stream]),
        first_(threadIdx.x * sizes_.parts + part),
        time_(segment * kSegment),
        logs_(logs) {
    const Span<const double> starts = call.starts[stream].from(segment * sizes_.members);
#pragma unroll 4
    for (int k = 0; k < kEach; ++k)
      logs_[k] = member(k) < sizes_.members ? starts[member(k)] : -infinity<double>();
  }

  // The row of a step. One that is impossible, or past the end, has a row of ones after the others.
  int row_at(int time) const {
    if (time >= sizes_.steps) return sizes_.rows;
    const int row = clamp(steps_[time], 0, sizes_.rows - 1);
    return impossible_[row] && is_finite(peaks_[row]) ? sizes_.rows : row;
  }

  // Bring the logs up to just before some step.
  void advance_to(int time) {
    for (; time_ < time; ++time_) {
      const int row = row_at(time_);
      if (row == sizes_.rows) continue;
      const double peak = peaks_[row];
#pragma unroll 4
      for (int k = 0; k < kEach; ++k)
        logs_[k] += scores_[row * sizes_.members + min(member(k), sizes_.members - 1)] - peak;
    }
  }

  // Make linear weights of which the largest is 1, and return the log of their unit.
  double write(Members& weights) const {
    double top = -1 / kTiny<double>;
    for_each_member([&](int k) { top = max(top, logs_[k]); });
    top = greatest_across(top);
    for_each_member([&](int k) { weights[k] = quick_exp(Real(logs_[k] - top)); });
    return top;
  }

 private:
  int member(int k) const { return first_ + k * kLanes * sizes_.parts; }

  const Sizes sizes_;
  const Span<const Real> scores_, peaks_;
  const Span<const bool> impossible_;
  const Span<const int> steps_;
  const int first_;  // this lane's first member
  int time_;
  double (&logs_)[kEach];
};

extern "C" __global__ void __launch_bounds__(kWarp, 12) weigh_parts(const Call call) {
  // Blocks that run together take the same part, whose heights then stay in the first-level cache.
  const Sizes sizes(call);
  const Index pieces = call.streams * sizes.segments, piece = blockIdx.x % pieces;
  const Index stream = piece / sizes.segments;
  const int part = int(blockIdx.x / pieces), segment = int(piece % sizes.segments);
  const int lane = threadIdx.x, begin = segment * kSegment,
            end = min(begin + kSegment, sizes.steps);
  const Dealt table(call.heights.as<const Pack>(stream), lane);
  const Span<double> totals = call.totals[stream].from(sizes.total_at(part, segment, 0));
  double room[kEach], log_unit = 0;
  LogWeights logs(call, stream, part, segment, room);
  Members weights;
  Real total = 0;

  // Make the weights anew from their logs before each of some steps, and write those totals.
  const auto take_in_logs = [&](int first, int last) {
    for (int time = first; time <= last; ++time) {
      logs.advance_to(time);
      log_unit = logs.write(weights);
      total = sum_of_members([&](int k) { return weights[k]; });
      if (lane == 0) totals[time] = log_unit + log(total);
    }
  };

  take_in_logs(begin, begin);
  for (int first = begin; first < end; first += kGroup) {
    const int time = first + lane % kGroup;
    const int own_row = part * (sizes.rows + 1) + logs.row_at(time);
    // Raise the weights to the floor, and scale their sum to between 1 and 2.
    const int lift = total > 0 ? -exponent_of(total) : 0;
    const Real scale = power_of_two<Real>(lift);
    Real doubt = kFloor;  // at least this lane's largest doubtful weight
    for_each_member([&](int k) {
      weights[k] = (fabs(weights[k]) < kFloor ? -kFloor : weights[k]) * scale;
      doubt = max(doubt, -weights[k]);
    });
    log_unit -= lift * kLog2;

    Real terms[kGroup];
#pragma unroll
    for (int step = 0; step < kGroup; ++step) {
      const Members heights = table[from_lane(own_row, step)];
      for_each_member([&](int k) {
        weights[k] *= heights[k];
        terms[step] = k ? terms[step] + fabs(weights[k]) : fabs(weights[k]);
      });
    }
    const Real sum = sums_of_group(terms, lane);
    total = from_lane(sum, kGroup - 1);
    if (lanes_where(!(total * (kEpsilon<Real> / (kLanes * kEach)) >= doubt))) {
      take_in_logs(first + 1, min(first + kGroup, end));
    } else if (lane < kGroup && time < end) {
      totals[time + 1] = log_unit + log(sum);
    }
  }
}

// A step's score is the change in the log of the total weight, and its row's peak.
extern "C" __global__ void add_parts(const Call call) {
  const auto [stream, time, idle] = Thread(call);
  if (idle) return;
  const Sizes sizes(call);
  const Span<double> totals = call.totals[stream];
  double tops[] = {-infinity<double>(), -infinity<double>()};
  Real sums[2] = {};
  for (int part = 0; part < sizes.parts; ++part) {
    const int at = sizes.total_at(part, time / kSegment, time);
    for (int i = 0; i < 2; ++i) tops[i] = max(tops[i], totals[at + i]);
  }
  for (int part = 0; part < sizes.parts; ++part) {
    const int at = sizes.total_at(part, time / kSegment, time);
    for (int i = 0; i < 2; ++i) sums[i] += quick_exp(Real(totals[at + i] - tops[i]));
  }
  const int row = clamp(call.steps[stream][time], 0, sizes.rows - 1);
  const Real peak = call.impossible[stream][row] ? -infinity<Real>() : call.peaks[stream][row];
  call.log_f[stream][time] = Real(tops[1] - tops[0] + peak) + log(sums[1] / sums[0]);
}
