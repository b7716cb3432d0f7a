// The pieces of the likeliest decreasing density for censored waits.
//
// `plain/censored_pieces.py` has the method and its words. Here each trial horizon is that of a
// block as one piece. So a block either splits, or is known to be a piece of the fit.
#pragma once

#include <vector>

#include "sorting.h"

namespace jaxmono {

template <class T> class CensoredPieces {
 public:
  static bool fits(Sizes<7> sizes) {
    const auto [x, ended, cut, low, ends, odds, events] = sizes;
    return is_stream(x) && x > 0 && ended == x && cut == x && low == 1 && ends == x && odds == x &&
           events == x;
  }

  void operator()(In<T> x, In<T> ended, In<T> cut, In<T> low, Out<T> ends, Out<T> odds,
                  Out<T> events) {
    tabulate(x, ended, cut, low[0]);
    Index pieces = 0;
    // The blocks that are left follow one another, and the stack has the last time of each.
    for (int start = 0; !stack_.empty();) {
      const int last = stack_.back();
      double held = 0;
      for (int i = start + 1; i <= last; ++i) held += events_[i];
      const double own = odds_of(start, last, held);
      if (const int split = split_of(start, last, own); split > start) {
        stack_.push_back(split);
        continue;
      }
      ends[pieces] = T(times_[last]), odds[pieces] = T(own), events[pieces++] = T(held);
      start = last, stack_.pop_back();
    }
    ends.fill(pieces ? ends[pieces - 1] : x[0], pieces);
    odds.fill(1, pieces), events.fill(0, pieces);
  }

 private:
  static constexpr int kMostSteps = 50;
  static constexpr double kSettled = 1e-8;      // a step of Newton's, whose successor is its square
  static constexpr double kMargin = 1 + 1e-11;  // so that rounding splits no flat piece

  struct Weights {
    T ended, cut;
  };

  // As `weighted_fit.least_share`.
  static double weight_of(T weight) {
    return weight > 0 ? std::max<double>(weight, sizeof(T) == 4 ? 0x1p-56 : 0x1p-800) : 0;
  }

  // List the distinct times after `low`, and make one block of those up to the last event.
  void tabulate(In<T> x, In<T> ended, In<T> cut, T low) {
    for (auto* row : {&times_, &events_, &cuts_, &outlasting_}) row->reserve(x.size + 1);
    Weights* stowed = stowed_.reserve(x.size);
    int count = 0, last_event = 0;
    times_[0] = low;
    const auto take = [&](T time, Index slot) {
      if (!count || time != times_[count])
        times_[++count] = time, events_[count] = cuts_[count] = 0;
      events_[count] += weight_of(stowed[slot].ended), cuts_[count] += weight_of(stowed[slot].cut);
      last_event = events_[count] > 0 ? count : last_event;
    };
    order_(x, [&](Index slot, Index i) { stowed[slot] = {ended[i], cut[i]}; }, take);
    double later = 0;
    for (int i = count; i > 0; --i)
      outlasting_[i] = later + cuts_[i], later = outlasting_[i] + events_[i];
    stack_.assign(last_event > 0, last_event);
  }

  // Newton's steps rise towards the odds, from what they would be with no cut-off inside.
  double odds_of(int start, int last, double held) const {
    const double end = times_[last], width = end - times_[start], beyond = outlasting_[last];
    const double scale = 1 / width;
    double odds = beyond / held;
    for (int step = 0; step < kMostSteps; ++step) {
      const auto add = [&](auto times, auto cuts, auto& due, auto& slope) {
        const auto missed = (end - times) * scale, reciprocal = 1 / (odds + missed);
        const auto part = cuts * (1 - missed) * reciprocal;
        due += part, slope += part * reciprocal;
      };
      Vector<double> dues{}, slopes{};
      int i = start + 1;
      for (; i + kLanes<double> <= last; i += kLanes<double>)
        add(load(&times_[i]), load(&cuts_[i]), dues, slopes);
      double due = sum_of(dues), slope = sum_of(slopes);
      for (; i < last; ++i) add(times_[i], cuts_[i], due, slope);
      if (beyond > 0) due += beyond / odds, slope += beyond / odds / odds;
      const double move = (due / held - 1) * (due / slope);
      if (move > 0) odds += move;
      if (!(move > kSettled * odds)) break;
    }
    return odds;
  }

  // The time before the last at which the running sum of the derivatives is least, or the start.
  int split_of(int start, int last, double odds) const {
    const double end = times_[last], scale = 1 / (end - times_[start]);
    double total = 0, least = 0, before = 1 / (odds + 1);
    int split = start;
    for (int i = start + 1; i < last; ++i) {
      const double after = 1 / (odds + (end - times_[i]) * scale);
      const double due = outlasting_[i] * after * ((times_[i] - times_[i - 1]) * scale);
      total += (kMargin * due - events_[i]) * std::exchange(before, after);
      if (total < least && events_[i] > 0) least = total, split = i;
    }
    return split;
  }

  Scratch<double> times_, events_, cuts_, outlasting_;
  Scratch<Weights> stowed_;
  std::vector<int> stack_;
  Order<T> order_;
};

}  // namespace jaxmono
