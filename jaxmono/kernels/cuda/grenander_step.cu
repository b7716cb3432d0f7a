// One step of online Grenander: build the tree of a sorted past's hull, and score a point by it.
//
// Place 0 is the origin. Every count is from there, so no link has any to pass over.

#include "halving.h"
#include "hull_tree.h"

// Of tied points only the last is on the hull. The others' leaves have this in place of a child.
constexpr int kEmpty = -2;

// Leaves have the even rows, and inner nodes the odd ones.
inline int row_of(Range range) {
  return range.size() == 1 ? 2 * range.first : 2 * range.middle() - 1;
}

inline int places_of(const Call& call, Index stream) {
  return clamp(call.held[stream][0], 0, int(call.ordered.size) - 1) + 1;
}

extern "C" __global__ void build_past(const Call call) {
  const Thread thread(call);
  if (thread.idle) return;
  const Tree tree(call, thread.stream);
  const auto ordered = call.ordered[thread.stream];
  const int size = places_of(call, thread.stream);
  const auto position = [&](int place) { return place ? magnified(ordered[place - 1]) : Real(0); };
  const auto add_leaf = [&](int place) {
    const Real x = position(place), count = Real(place + 1);
    const bool is_tied = place + 1 < size && position(place + 1) == x;
    tree.bridges[2 * place] = {x, x, count, count};
    tree.links[2 * place] = {is_tied ? kEmpty : kLeaf, kLeaf, 0, 0};
  };
  if (size == 1 && call.number == 0) add_leaf(0);
  build_subtree(size, call.number, thread.place, [&](Range range) {
    if (range.half(false).size() == 1) add_leaf(range.first);
    if (range.half(true).size() == 1) add_leaf(range.middle());
    const int left = row_of(range.half(false)), right = row_of(range.half(true));
    const int only = tree.links[left].left == kEmpty ? right : left;
    Bridge bridge = tree.bridges[only];
    Links made = tree.links[only];
    if (only == left && tree.links[right].left != kEmpty) {
      made = {left, right, 0, 0};
      bridge = tree.bridge_of(made, position(range.middle()));
    }
    tree.bridges[row_of(range)] = bridge, tree.links[row_of(range)] = made;
  });
}

extern "C" __global__ void score_by_past(const Call call) {
  const auto [stream, place, idle] = Thread(call);
  if (idle) return;
  const TreeHull hull{Tree(call, stream), row_of({0, places_of(call, stream)})};
  call.log_f[stream][0] = hull.log_score(bounds_of(call, stream), magnified(call.x[stream][0]));
}
