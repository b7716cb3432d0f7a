// The hull of sorted points, found only an edge at a time.
//
// Between two vertices, the point that lies highest above their chord is a vertex too. Splitting
// there, and going on in the part that holds the wanted place, finds an edge in a few passes over
// ever fewer points. A *place* is a count: place 0 is the origin, and i is the i-th smallest point.
#pragma once

#include <vector>

#include "heights.h"

namespace jaxmono {

template <class T> class LazyHull {
 public:
  void open(In<T> ordered) {
    ordered_ = ordered, held_ = int(ordered.size);
    known_.reserve(kUsualVertices);
    known_.assign({{0, true}, {held_, false}});
    // One allocation holds both, since a single step is short enough for that to show.
    const int blocks = (held_ + kBlock - 1) / kBlock;
    firsts_ = room_.reserve(2 * (blocks + kStep));
    heights_ = firsts_ + blocks + kStep;
    for (int block = 0; block < blocks; ++block) firsts_[block] = ordered[block * kBlock];
    std::fill_n(firsts_ + blocks, kStep, kInfinity<double>);
  }

  double position(int place) const { return place ? double(ordered_[place - 1]) * kOne : 0; }

  // The edge that reaches from before a place up to it or past it. Beyond the last is the tail.
  Edge edge_over(int place) {
    if (place > held_) return tail();
    auto end = known_.begin() + 1;
    while (end->place < place) ++end;
    while (!end->ends_an_edge) {
      const int start = end[-1].place;
      if (const int peak = highest(start, end->place); peak > start && peak < end->place) {
        end = known_.insert(end, {peak, false}) + (peak < place);
      } else {
        end->ends_an_edge = true;
      }
    }
    return edge(end[-1].place, end->place);
  }

  // The largest point, with its two edges. There must be one.
  //
  // The last edge is the flattest chord to that point, and the nearest points give a good guess at
  // it. Whatever is highest above the guess's line is a vertex near the end, from which to go on.
  Vertex last_vertex() const {
    int start = 0;
    double width = position(held_), rise = held_;
    for (int place = std::max(1, held_ - kBlock); place < held_; ++place) {
      const double run = position(held_) - position(place), count = held_ - place;
      const bool flatter = count * width < rise * run;
      start = flatter ? place : start, width = flatter ? run : width, rise = flatter ? count : rise;
    }
    if (start > 0) {
      const Chord guess = chord(start, held_);
      const int peak = highest(guess, 0, start);
      const double top = peak > 0 && peak < start ? guess.height(double(peak), point(peak)) : 0;
      const double origin = guess.height(0.0, 0.0);
      if (!(std::max(top, origin) > 0)) return {edge(start, held_), tail(), 0};
      start = top > origin ? peak : 0;
    }
    for (int peak; (peak = highest(start, held_)) > start && peak < held_;) start = peak;
    return {edge(start, held_), tail(), 0};
  }

  // As `Bounds::solve` wants it.
  template <class Turn> Vertex vertex_where(Turn turn, int) {
    int low = 0, high = held_;
    while (low < high) {
      const Edge middle = edge_over(low + (high - low) / 2 + 1);
      turn(middle) ? low = int(middle.base + middle.rise) : high = int(middle.base);
    }
    return {low ? edge_over(low) : Edge{}, edge_over(low + 1), 0};
  }

 private:
  using Doubles = Vector<double>;

  static constexpr double kOne = kMagnification<T>;
  static constexpr int kStep = kLanes<double>, kUsualVertices = 32;
  static constexpr int kBlock = 32;     // points whose heights are bounded together
  static constexpr int kFewBlocks = 4;  // which are quicker to read than to rule out

  struct Known {
    int place;          // of a vertex
    bool ends_an_edge;  // whether there is no vertex between it and the known one before
  };

  // Heights above a chord are in points, and in doubles, so that float32 cannot pick a wrong peak.
  struct Chord {
    double start, left, slope;
    double rounding;  // a height up to this is taken for 0, or a straight run would split for ever

    template <class V> V height(V place, V point) const {
      return (place - start) - slope * (point * kOne - left);
    }
  };

  // The highest point so far in each lane.
  struct Peaks {
    Doubles heights, places{};

    int place() const {
      return int(greatest_of(heights == greatest_of(heights) ? places : Doubles{}));
    }
  };

  double point(int place) const { return ordered_[place - 1]; }

  Edge edge(int start, int end) const {
    return {position(start), position(end), double(start), double(end - start)};
  }

  Edge tail() const { return {position(held_), 2 * kOne, double(held_), 0}; }

  Chord chord(int start, int end) const {
    const double left = position(start), rise = end - start;
    const double rounding = 4 * std::numeric_limits<double>::epsilon() * rise;
    return {double(start), left, rise / (position(end) - left), rounding};
  }

  int highest(int start, int end) const {
    return end - start > 1 ? highest(chord(start, end), start, end) : 0;
  }

  // The place between two others that is highest above a line, or 0 if none is above it. Points
  // are read in whole blocks, so the answer may lie outside, but only if the line is under it.
  int highest(const Chord& line, int start, int end) const {
    if (held_ < kBlock) {
      int found = 0;
      double best = line.rounding;
      for (int place = start + 1; place < end; ++place) {
        const double here = line.height(double(place), point(place));
        found = here > best ? place : found, best = std::max(best, here);
      }
      return found;
    }
    Peaks peaks{splat(line.rounding)};
    if (end - start <= kFewBlocks * kBlock) {
      for (int before = start; before < end - 1; before += kBlock) read_block(line, before, peaks);
      return peaks.place();
    }
    // No point is higher than the first of its block by as much as `kBlock`, which rules most out.
    const int first = start / kBlock, last = (end - 2) / kBlock;
    Doubles top = peaks.heights,
            places = (lane_numbers<double>() + double(first)) * double(kBlock) + 1;
    for (int block = first; block <= last; block += kStep, places += double(kStep * kBlock)) {
      const Doubles heights = line.height(places, load(firsts_ + block));
      store(heights_ + block, heights), top = greater(heights, top);
    }
    const double doubtful = greatest_of(top) - kBlock;
    for (int group = first; group <= last; group += 32) {
      const int count = std::min(32, last + 1 - group);
      std::uint32_t bits = 0;
      for (int i = 0; i < count; i += kStep)
        bits |= true_lanes(load(heights_ + group + i) > doubtful) << i;
      for_each_bit(bits & lowest_bits(count),
                   [&](int i) { read_block(line, (group + i) * kBlock, peaks); });
    }
    return peaks.place();
  }

  // Take the `kBlock` points after a place, or the last so many, into account.
  void read_block(const Chord& line, int before, Peaks& peaks) const {
    before = std::min(before, held_ - kBlock);
    Doubles places = lane_numbers<double>() + double(before + 1);
    for (int i = 0; i < kBlock; i += kStep, places += double(kStep)) {
      const Doubles heights = line.height(places, load_as<double>(&ordered_[before + i]));
      peaks.places = heights > peaks.heights ? places : peaks.places;
      peaks.heights = greater(heights, peaks.heights);
    }
  }

  In<T> ordered_{};
  int held_ = 0;
  std::vector<Known> known_;  // in order, from the origin to the largest point
  Scratch<double> room_;
  double* firsts_ = nullptr;   // each block's first point, and then infinities
  double* heights_ = nullptr;  // of those, above the line at hand
};

}  // namespace jaxmono
