// The points that can reach the hull during a run of steps, and the sieve that finds them.
//
// Take a point p under a hull edge (u, v). While observations arrive, the slope from u to p
// is at most what it ends as, and the slope from p to v is at least what it began as. Unless
// the first exceeds the second, p stays under the chord and can be left out.
//
// So the sieve keeps two tallies of the observations at or below each point: the *early* one from
// before the run, and the *late* one from after it. It first tests whole buckets of points, and
// then the points of the few buckets that may hold one that rises.
#pragma once

#include "hull.h"

namespace jaxmono {

// Points go in buckets of this many, one for each bit of a mask, and a list's arrays are padded to
// whole buckets.
constexpr int kBucket = 32;

template <class T> struct Shortlist {
  int size = 0;
  Scratch<T> position, total;
  Scratch<int> source;    // each point's place in the list that this one was sifted from
  Scratch<int> places;    // for each step of the run, the first point at or beyond its x
  std::vector<int> hull;  // the vertices, which follow the steps as they are taken

  Points<T> points() const { return {position.data(), total.data()}; }

  void reserve(Index most, Index steps) {
    position.reserve(round_up(most, kBucket) + kGroup);
    total.reserve(round_up(most, kBucket) + kGroup);
    source.reserve(most + kBucket);
    places.reserve(steps);
  }

  void pad() {
    const Index spare = round_up(size, kBucket) + kGroup - size;
    std::fill_n(&position[size], spare, position[size - 1]);
    std::fill_n(&total[size], spare, total[size - 1]);
  }
};

template <class T> class Sieve {
 public:
  // Begin at the first step of a list's run.
  void open(const Shortlist<T>& list) {
    list_ = &list;
    buckets_ = int(round_up(list.size, kBucket) / kBucket);
    first_.reserve(buckets_ + kGroup);
    kept_.reserve(buckets_);
    occupied_.reserve(buckets_ + kBucketsAtOnce);
    kept_before_.reserve(buckets_);
    arrived_.filled(buckets_, 0);
    for (Tally* tally : {&early_, &late_}) {
      T* within = tally->within.reserve(buckets_ * Index(kBucket));
      T* before = tally->before.filled(buckets_ + 1 + kGroup, 0);
      for (int bucket = 0; bucket < buckets_; ++bucket) {
        const T* total = &list.total[bucket * Index(kBucket)];
        for (int i = 0; i < kBucket; ++i) *within++ = total[i] - before[bucket];
        before[bucket + 1] = total[kBucket - 1];
      }
    }
    for (int i = 0; i < buckets_ + kGroup; ++i) {
      first_[i] = list.position[std::min(i, buckets_ - 1) * Index(kBucket)];
    }
  }

  // Shortlist for the next steps, which have these places. The list's hull must be up to date.
  void sift(In<int> places, Shortlist<T>& result) {
    count_late(places);
    std::fill_n(kept_.data(), buckets_, 0);
    // Every vertex is kept, and so is whatever may rise above the edge that it ends.
    int start = 0;
    for (const int end : list_->hull) {
      if (end > start + 1) sift_edge(start, end);
      kept_[end / kBucket] |= 1u << end % kBucket;
      start = end;
    }
    result.reserve(list_->size, places.size);
    gather(result);
    // The hull and the steps now go by places in the shorter list.
    result.hull.clear();
    for (const int vertex : list_->hull) result.hull.push_back(place_among_kept(vertex));
    int* mapped = result.places.data();
    for (const int place : places) *mapped++ = place_among_kept(place);
    catch_up(places);
  }

 private:
  // Buckets that are tested at once. It is also how many entries `list_bits` may overwrite.
  static constexpr int kBucketsAtOnce = 8;

  // Totals in two parts, so that an observation changes few of them.
  struct Tally {
    Scratch<T> within;  // of each point's own bucket
    Scratch<T> before;  // in earlier buckets

    T total(unsigned point) const { return before[point / kBucket] + within[point]; }
  };

  // Bring the late tally up to the end of the run.
  void count_late(In<int> places) {
    T *within = late_.within.data(), *before = late_.before.data();
    int *arrived = arrived_.data(), buckets = buckets_;
    for (const unsigned place : places) {
      add_one_from<kBucket>(within + (place & -kBucket), place % kBucket);
      ++arrived[place / kBucket];
    }
    for (int i = 1; i < buckets; ++i) arrived[i] += arrived[i - 1];
    for (int i = 0; i < buckets; ++i) before[i + 1] += T(std::exchange(arrived[i], 0));
  }

  // Make the early tally equal the late one, by counting a short run again or else by copying.
  void catch_up(In<int> places) {
    T* within = early_.within.data();
    if (buckets_ > 2 * places.size) {
      for (const unsigned place : places)
        add_one_from<kBucket>(within + (place & -kBucket), place % kBucket);
    } else {
      std::copy_n(late_.within.data(), buckets_ * kBucket, within);
    }
    std::copy_n(late_.before.data(), buckets_ + 1, early_.before.data());
  }

  // How many kept points come before a point.
  int place_among_kept(unsigned point) const {
    const unsigned bucket = point / kBucket;
    return kept_before_[bucket] + __builtin_popcount(kept_[bucket] & lowest_bits(point % kBucket));
  }

  // Copy the kept points to a shorter list, with their early totals.
  void gather(Shortlist<T>& result) {
    int *source = result.source.data(), *occupied = occupied_.data(),
        *kept_before = kept_before_.data();
    const std::uint32_t* kept = kept_.data();
    int size = 0, count = 0;
    // List the buckets that keep a point. Each is written, and counted only if it does.
    for (int bucket = 0, buckets = buckets_; bucket < buckets; ++bucket) {
      kept_before[bucket] = size;
      size += __builtin_popcount(kept[bucket]);
      occupied[count] = bucket;
      count += kept[bucket] != 0;
    }
    for (const int bucket : Span<int>{occupied, count}) {
      list_bits(kept[bucket], bucket * kBucket, source + kept_before[bucket]);
    }
    T *position = result.position.data(), *total = result.total.data();
    for (int i = 0; i < size; ++i) {
      position[i] = list_->position[source[i]];
      total[i] = early_.total(source[i]);
    }
    result.size = size;
    result.pad();
  }

  // An edge at its lowest during the run, as far as the points under it are concerned.
  struct Chord {
    T left, right;  // positions
    T low, high;    // the late total at its start, and the early one at its end

    // Which points at x may rise above it, given the most observations that there will be between
    // its start and them, and the fewest between them and its end.
    std::uint32_t may_rise(Vector<T> x, Vector<T> most_into, Vector<T> least_out) const {
      return true_lanes(most_into * (right - x) > least_out * (x - left));
    }
  };

  // Keep the points between two vertices that may rise above their edge.
  void sift_edge(int start, int end) {
    const T* position = list_->position.data();
    const Chord chord{position[start], position[end], late_.total(start), early_.total(end)};
    for (const int bucket : doubtful_buckets(chord, (start + 1) / kBucket, (end - 1) / kBucket)) {
      const int base = bucket * kBucket;
      const std::uint32_t inside =
          lowest_bits(std::min(end - base, kBucket)) & ~lowest_bits(std::max(start + 1 - base, 0));
      kept_[bucket] |= rising_points(chord, bucket) & inside & seen(base);
    }
  }

  // No point of a bucket can rise unless its top left corner could. Rounding keeps that true.
  // The first bucket's corner may lie left of the edge, so that bucket is always doubtful.
  Span<int> doubtful_buckets(const Chord chord, int first, int last) {
    const T *corners = first_.data(), *late = late_.before.data(), *early = early_.before.data();
    int *doubtful = occupied_.data(), count = 0;
    for (int group = first; group <= last; group += kBucketsAtOnce) {
      std::uint32_t bits = group == first;
      for (int i = 0; i < kBucketsAtOnce; i += kLanes<T>) {
        const int at = group + i;
        bits |= chord.may_rise(load(corners + at), load(late + at + 1) - chord.low,
                               chord.high - load(early + at + 1))
                << i;
      }
      bits &= lowest_bits(std::min(kBucketsAtOnce, last + 1 - group));
      count += list_bits<kBucketsAtOnce>(bits, group, doubtful + count);
    }
    return {doubtful, count};
  }

  // A bit for each point of a bucket.
  std::uint32_t rising_points(const Chord chord, int bucket) const {
    const int base = bucket * kBucket;
    const T *x = &list_->position[base], *late = &late_.within[base], *early = &early_.within[base];
    const T into = late_.before[bucket] - chord.low, out = chord.high - early_.before[bucket];
    std::uint32_t bits = 0;
    for (int i = 0; i < kBucket; i += kLanes<T>)
      bits |= chord.may_rise(load(x + i), load(late + i) + into, out - load(early + i)) << i;
    return bits;
  }

  // The points of a bucket whose totals will exceed their neighbours'. No other can be a vertex.
  std::uint32_t seen(int base) const {
    const T* within = &late_.within[base];
    std::uint32_t bits = within[0] > 0;
    for (int i = 0; i < kBucket; i += kLanes<T>) {
      const int from = std::min(i, kBucket - kLanes<T> - 1);
      bits |= true_lanes(load(within + from + 1) > load(within + from)) << (from + 1);
    }
    return bits;
  }

  const Shortlist<T>* list_ = nullptr;
  int buckets_ = 0;
  Tally early_, late_;           // before and after the steps that are being sifted for
  Scratch<T> first_;             // each bucket's first position
  Scratch<int> arrived_;         // in each bucket, during those steps
  Scratch<std::uint32_t> kept_;  // a bit for each point
  Scratch<int> kept_before_;     // the kept points in earlier buckets
  Scratch<int> occupied_;        // a passing list of buckets
};

}  // namespace jaxmono
