// The hull of a shortlist, kept up to date one observation at a time.
//
// An observation at x lifts every point from x on by one. So only points between x and the
// right end of its edge can rise above that edge, and only vertices left of them can sink.
#pragma once

#include "shortlist.h"

namespace jaxmono {

template <class T> class ShortHull {
 public:
  // Memory that serves one hull after another.
  struct Room {
    Scratch<std::int8_t> marks;
    Scratch<int> before;
    Scratch<T> step;  // `reach` zeros, then as many ones
    Index reach = 0;
  };

  // `work` counts what is read beyond the least that a step needs.
  ShortHull(Shortlist<T>& list, Room& room, Index& work)
      : points_(list.points()),
        total_(list.total.data()),
        size_(list.size),
        marks_(room.marks.filled(list.size + kMarks, 0)),
        before_(room.before.reserve(list.size)),
        work_(work) {
    if (room.reach < size_ + kBucket) {
      room.reach = 2 * Index(size_ + kBucket);
      std::fill_n(room.step.filled(2 * room.reach, 1), room.reach, 0);
    }
    ones_ = &room.step[room.reach];
    int last = 0;
    for (const int vertex : list.hull)
      marks_[vertex] = kMarked, before_[vertex] = std::exchange(last, vertex);
  }

  void write(std::vector<int>& hull) const {
    hull.assign(1, 0);
    while (hull.back() < size_ - 1) hull.push_back(after(hull.back()));
  }

  // The first vertex from a point on.
  int from(int point) const {
    for (;; point += kMarks) {
      Vector<std::int8_t, kMarks> marks;
      std::memcpy(&marks, marks_ + point, kMarks);
      const std::uint32_t found = true_lanes(marks);
      if (found) return point + __builtin_ctz(found);
    }
  }

  int before(int vertex) const { return before_[vertex]; }
  int after(int vertex) const { return from(vertex + 1); }
  int up_to(int point) const { return marks_[point] ? point : before(from(point)); }
  int largest() const { return before(size_ - 1); }
  Edge edge(int start, int end) const { return points_.edge(start, end); }
  Vertex vertex(int at) const { return {edge(before(at), at), edge(at, after(at)), at}; }

  template <class Turn> Vertex vertex_where(Turn turn, int at) const {
    // One direction at a time, so that no rounding can make the walk swing for ever.
    for (; at > 0 && !turn(edge(before(at), at)); ++work_) at = before(at);
    for (int next; (next = after(at)) < size_ - 1 && turn(edge(at, next)); ++work_) at = next;
    return vertex(at);
  }

  // Count an observation at a place in the edge (start, end]. The result is the last vertex
  // left of all the edges that changed, or `end` if none did.
  int add(int place, int start, int end) {
    T* total = total_;
    const T* ones = ones_ - place;
    for (const T* stop = total + size_; total < stop; total += kBucket, ones += kBucket) {
      for (int i = 0; i < kBucket; i += kLanes<T>)
        store(total + i, load(total + i) + load(ones + i));
    }
    int last = start, unchanged = end;
    const auto join = [&](int next) {
      while (!points_.bends(before(last), last, next) & (last > 0)) {
        marks_[last] = 0;
        unchanged = std::min(unchanged, last = before(last));
      }
      before_[next] = std::exchange(last, next);
    };
    points_.for_each_above(start, place, end, [&](int risen) {
      unchanged = std::min(unchanged, start);
      marks_[risen] = kMarked;
      join(risen);
      work_ += 8;
    });
    join(end);
    return unchanged;
  }

 private:
  static constexpr int kMarks = 32;
  static constexpr std::int8_t kMarked = -1;

  Points<T> points_;
  T* total_;
  const T* ones_;
  int size_;
  std::int8_t* marks_;  // on vertices
  int* before_;         // of each vertex; the origin's is itself
  Index& work_;
};

}  // namespace jaxmono
