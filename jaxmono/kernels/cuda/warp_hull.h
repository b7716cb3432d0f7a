// The hull of a short stream, which one warp keeps up to date as the observations arrive.
//
// The warp first sorts the whole stream in its block's memory, so each observation has a *place*.
// The places lie in *rows* of 32. A lane looks after `kWords` rows, and has a bit for each place
// that has been seen and for each that is a vertex. The origin's place is -1.
//
// An insertion raises the counts from its place on. So only places between it and the next vertex
// can become vertices, and only vertices before it can stop being ones. A place lies under its edge
// for as long as its chord to that edge's end is steeper than the edge. Each row keeps a lower
// bound on those chords' slopes, which spares most rows a look. The bounds only choose rows to look
// at, so they may be rough. Every vertex is decided by products.
#pragma once

#include "fits.h"

constexpr int kOrigin = -1, kRoom = kWords * kWarp * kWarp;

// The edge that ends at a vertex, in one word.
struct Link {
  static constexpr int kRiseBits = 15;
  int word;

  static Link of(int start, int rise) { return {start * (1 << kRiseBits) + rise}; }
  int start() const { return word >> kRiseBits; }
  int rise() const { return word & ((1 << kRiseBits) - 1); }
};

class Places {
 public:
  Real& position(int place) { return positions_[place + 1]; }
  Link& link(int place) { return links_[place + 1]; }

  // Sort a stream's first observations, and write the place of each to `places`.
  void sort(Span<const Real> x, int count, Span<Real> places, int lane) {
    // Until the hull needs the links, each holds its observation's time.
    for (int time = lane; time < count; time += kWarp)
      position(time) = magnified(x[time]), link(time).word = time;
    if (lane == 0) position(kOrigin) = 0, link(kOrigin) = Link::of(kOrigin, 1);
    __syncwarp();
    // A bitonic sort. Each merge begins by mirroring a run, so that all pairs are put in one order
    // and any that reach past the end can be left out.
    for (int run = 1; run < count; run *= 2) {
      order_pairs(run, 2 * run - 1, count, lane);
      for (int gap = run / 2; gap > 0; gap /= 2) order_pairs(gap, gap, count, lane);
    }
    for (int place = lane; place < count; place += kWarp) places[link(place).word] = Real(place);
    __syncwarp();
  }

 private:
  // Of equal values the later comes first, since the density is continuous from the left.
  void order_pairs(int gap, int flipped_bits, int count, int lane) {
    for (int pair = lane; 2 * pair < count; pair += kWarp) {
      const int high = 2 * pair - (pair & (gap - 1)) + gap, low = high ^ flipped_bits;
      if (high >= count) continue;
      const Real a = position(low), b = position(high);
      const int a_time = link(low).word, b_time = link(high).word;
      if (a > b || (a == b && a_time < b_time))
        position(low) = b, position(high) = a, link(low).word = b_time, link(high).word = a_time;
    }
    __syncwarp();
  }

  Real positions_[kRoom + 1];
  Link links_[kRoom + 1];
};

class WarpHull {
 public:
  WarpHull(Places& places, int count, int lane) : places_(places), lane_(lane) {
    for_each_row([&](Row& row, int first) {
      row = {0, 0, 0, position(min(first, count - 1)), position(min(first + kWarp, count) - 1)};
    });
  }

  int largest() const { return largest_; }
  Real position(int place) const { return places_.position(place); }
  Link link(int vertex) const { return places_.link(vertex); }

  // An edge whose base does not matter.
  Edge edge(int end, Link over) const {
    return {position(over.start()), position(end), 0, Real(over.rise())};
  }

  // The end of the edge over a place, which is the place itself if it lies beyond all so far.
  int end_over(int place) const { return min(vertex_from(place), max(place, largest_)); }

  // Count the observation at a place, under the edge with some end. The edges from the vertex that
  // this returns up to that end are new, so it returns the end itself if none is.
  int insert(int place, int end) {
    const bool is_largest = end == place;
    const Link old = is_largest ? Link::of(largest_, 0) : link(end);
    Chord chord{old.start(), end, old.rise() + 1, position(old.start()), position(end)};
    for_each_row([&](Row& row, int first) {
      row.seen |= bit(place, first);
      const Real gain = rough_inverse(chord.right - row.left);
      if (first > chord.start && first + kWarp <= place) row.flattest += gain;
    });
    int kept = end;
    if (is_largest) add_vertex(largest_ = place), kept = chord.start;
    while (true) {  // Each turn moves the chord's end to the left.
      while (!bends_at_start(chord)) drop_start(chord), kept = chord.start;
      if (chord.end == place) break;
      const Chord part = tangent_to_end(chord, place);
      if (part.start == chord.start) break;
      set_link(part), add_vertex(part.start), kept = chord.start;
      chord = {chord.start, part.start, chord.rise - part.rise, chord.left, part.left};
    }
    set_link(chord);
    return kept;
  }

  // As `Bounds::solve` wants it.
  template <class Turn> Vertex vertex_where(Turn turn, int near) const {
    Vertex found = vertex(near == kOrigin ? kOrigin : vertex_from(near));
    while (found.place != kOrigin && !turn(found.left)) found = vertex(link(found.place).start());
    while (found.place != largest_ && turn(found.right)) found = vertex(after(found.place));
    return found;
  }

  // The fit within some bounds. A guess at its cap and its foot needs only their left edges' ends
  // and totals, and their places.
  Fit fit(const Bounds& bounds, const Fit& guess) const {
    const bool solves = is_bounded(bounds) && bounds.needs_level(position(largest_));
    return solves ? bounds.solve(*this, guess) : Fit{{{}, {}, kOrigin}, vertex(largest_)};
  }

  // The vertex after one that is not the largest.
  int after(int vertex) const { return vertex_from(vertex + 1); }

  // Call `visit(edge)` on each edge that ends in one of this lane's rows.
  template <class Visit> void for_each_own_edge(Visit visit) {
    for_each_row([&](Row& row, int first) {
      for (unsigned rest = row.vertices; rest; rest &= rest - 1) {
        const int end = first + __ffs(rest) - 1;
        visit(edge(end, link(end)));
      }
    });
  }

 private:
  // A bound is trusted only if it clears a slope by this factor, which covers all its rounding.
  static constexpr Real kMargin = 1 + 0x1p-10;

  struct Row {
    unsigned seen, vertices;
    // The bound, for the places before the row's first vertex. It is 0 if nothing is known.
    Real flattest;
    Real left, right;  // the positions of its first place and its last
  };

  struct Chord {
    int start, end, rise;
    Real left, right;  // the positions of its two ends
  };

  // Call `visit(row, first)` on each of this lane's rows, with that row's first place.
  template <class Visit> void for_each_row(Visit visit) {
#pragma unroll
    for (int word = 0; word < kWords; ++word) visit(rows_[word], first_of(word, lane_));
  }

  static int first_of(int word, int lane) { return (word * kWarp + lane) * kWarp; }

  // Of the row that begins at `first`: the bits of the places before some place, and its own bit.
  static unsigned below(int place, int first) {
    return __funnelshift_lc(kAllLanes, 0, max(place - first, 0));
  }
  static unsigned bit(int place, int first) { return __funnelshift_lc(0, 1, place - first); }

  // The first vertex at a place or after it. There must be one.
  int vertex_from(int place) const {
    int found = kRoom;
#pragma unroll
    for (int word = kWords - 1; word >= 0; --word) {
      const int first = first_of(word, lane_);
      if (const unsigned later = rows_[word].vertices & ~below(place, first))
        found = first + __ffs(later) - 1;
    }
    return least_of_warp(found);
  }

  // The observations from the start of a row up to and including a place.
  int count(int from, int place) const {
    int own = 0;
#pragma unroll
    for (int word = 0; word < kWords; ++word) {
      const int first = first_of(word, lane_);
      if (first >= from) own += __popc(rows_[word].seen & below(place + 1, first));
    }
    return sum_of_warp(own);
  }

  Vertex vertex(int place) const {
    const Real total = Real(count(0, place));
    Edge left{}, right{position(place), 2 * kOne, total, 0};
    if (place != kOrigin) left = edge(place, link(place)), left.base = total - left.rise;
    if (place != largest_) {
      const int next = after(place);
      right.end = position(next), right.rise = Real(link(next).rise());
    }
    return {left, right, place};
  }

  // A row's bound still holds, since a chord to a new vertex is steeper than one to the old end.
  void add_vertex(int place) {
    for_each_row([&](Row& row, int first) { row.vertices |= bit(place, first); });
  }

  void set_link(const Chord& chord) {
    __syncwarp();
    if (lane_ == 0) places_.link(chord.end) = Link::of(chord.start, chord.rise);
    __syncwarp();
  }

  // The origin's link makes this true there, which ends any walk to the left.
  bool bends_at_start(const Chord& chord) const {
    const Link earlier = link(chord.start);
    return Real(earlier.rise()) * (chord.right - chord.left) >
           Real(chord.rise) * (chord.left - position(earlier.start()));
  }

  // Move a chord's start to the vertex before.
  void drop_start(Chord& chord) {
    const Link earlier = link(chord.start);
    for_each_row([&](Row& row, int first) {
      row.vertices &= ~bit(chord.start, first);
      // The row's chords go on to the new end, which flattens its last place's the most.
      const Real steps = (chord.left - row.right) * row.flattest + Real(chord.rise);
      const Real joined = min(row.flattest, steps * rough_inverse(chord.right - row.right));
      if (first > earlier.start() && first <= chord.start)
        row.flattest = first + kWarp <= chord.start ? joined : 0;
    });
    const int start = earlier.start();
    chord = {start, chord.end, chord.rise + earlier.rise(), position(start), chord.right};
  }

  // The flattest chord to this one's end, from its own start or from a place at or after `from`.
  Chord tangent_to_end(const Chord& chord, int from) {
    Chord best = chord;
    const Real width = chord.right - chord.left, limit = Real(chord.rise) * kMargin;
    for_each_row([&](Row& own, int own_first) {
      const bool is_clear = own_first > chord.start && own.flattest * width > limit;
      const bool is_between = own_first + kWarp > from && own_first < chord.end;
      for (unsigned rest = lanes_where(is_between && !is_clear); rest; rest &= rest - 1) {
        // The warp looks at one lane's row, with a lane for each of its places.
        const int owner = __ffs(rest) - 1, first = own_first + (owner - lane_) * kWarp;
        const int place = first + lane_;
        const unsigned seen = from_lane(own.seen, owner);
        const int rise = count(first, chord.end) - __popc(seen << (kWarp - 1 - lane_));
        const Real left = position(place), run = chord.right - left;
        const bool is_inside = place > chord.start && place < chord.end;
        const Real slope = chosen(is_inside, Real(rise) * rough_inverse(run), infinity<Real>());
        const Real least = from_top_word<Real>(least_of_warp(top_word(slope)));
        if (lane_ == owner && first > chord.start) own.flattest = least;
        if (least * width > limit) continue;
        // This compares the slopes on the two sides of a place, so it is right at any scale.
        const auto is_flatter = [&] {
          return place >= from && place > best.start && place < chord.end &&
                 Real(best.rise - rise) * run > Real(rise) * (left - best.left);
        };
        while (const unsigned flatter = lanes_where(is_flatter())) {
          const int lane = __ffs(flatter) - 1;
          best = {first + lane, chord.end, from_lane(rise, lane), from_lane(left, lane),
                  chord.right};
        }
      }
    });
    return best;
  }

  Places& places_;
  const int lane_;
  int largest_ = kOrigin;  // the place of the largest observation so far
  Row rows_[kWords];
};
