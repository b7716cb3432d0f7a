// The kernels that build every version of a stream's hull tree, a level at a time.
//
// Each level has a row for each point. A node's versions lie together, in order of arrival. So the
// last rows are the root's versions, from that of the origin alone to that of the whole stream.
#pragma once

#include "hull_tree.h"

// The first place from `low` up to `high` that is not `before`.
template <class Before> int first_not(int low, int high, Before before) {
  while (low < high) {
    const int middle = low + ((high - low) >> 1);
    before(middle) ? low = middle + 1 : high = middle;
  }
  return low;
}

// Tied points share a leaf, which is named by the first of their places.
extern "C" __global__ void add_leaves(const Call call) {
  const auto [stream, place, idle] = Thread(call);
  if (idle) return;
  const auto ordered = call.ordered[stream];
  const Real x = ordered[place];
  int first = place;
  if (place > 0 && ordered[place - 1] == x)
    first = first_not(0, place, [ordered, x](int i) { return ordered[i] < x; });
  const Real count = Real(place - first + 1);
  const Tree tree(call, stream);
  call.firsts[stream][place] = first;
  tree.bridges[place] = {x, x, count, count};
  tree.links[place] = {kLeaf, kLeaf, 0, call.times[stream][place]};
}

// Make the version of its parent that each version on a level brings about.
extern "C" __global__ void join_versions(const Call call) {
  const Thread thread(call);
  if (thread.idle) return;
  const Tree tree(call, thread.stream);
  const auto firsts = call.firsts[thread.stream];
  // The first place of the leaves from some leaf on.
  const auto begin = [&](int leaf) {
    if (leaf >= firsts.size) return firsts.size;
    if (firsts[leaf] == leaf) return leaf;
    return first_not(leaf, firsts.size, [&](int i) { return firsts[i] < leaf; });
  };
  const int place = thread.place, half = 1 << call.number, old = call.number * firsts.size;
  const int leaf = firsts[place] & -2 * half, first = begin(leaf), middle = begin(leaf + half);
  const bool is_right = place >= middle;
  Links made = tree.links[old + place];
  const auto is_earlier = [&](int i) { return tree.links[old + i].time < made.time; };
  const int sibling =
      first_not(is_right ? first : middle, is_right ? middle : begin(leaf + 2 * half), is_earlier);
  const int left = is_right ? sibling - 1 : place, right = is_right ? place : sibling - 1;
  Bridge bridge = tree.bridges[old + place];
  if (left >= first && right >= middle) {
    made = {old + left, old + right, left + 1 - first, made.time};
    bridge = tree.bridge_of(made, call.ordered[thread.stream][middle]);
  }
  const int row = old + firsts.size + left + (right + 1 - middle);
  tree.bridges[row] = bridge, tree.links[row] = made;
}

// The hull of a stream's first so many observations.
inline TreeHull hull_at(const Call& call, Index stream, int time) {
  const Tree tree(call, stream);
  return {tree, tree.links.size - int(call.firsts.size) + time};
}
