// Isotonic regression of a long stream, by a tree of joins.
//
// `plain/pooling.py` explains a join's level, and the excess of a fit over a value. A node of the
// tree keeps its level, so a value's fit is that value clamped by the levels above it.

#include "halving.h"
#include "pooled.h"

struct alignas(16) Node {
  Block<double> block;  // all its values
  double least, most;   // the two ends of its fit
  double level;
  double excess;   // of the right child's fit over the level
  double deficit;  // of the left child's fit under it
  Range pooled;    // the places that the join pools
};
static_assert(sizeof(Node) == kNodeDoubles * sizeof(double));

// A search of one child for the last value that is pooled. It ends with an empty range.
struct Side {
  Range range;
  Node node;
  Block<double> pooled;  // what lies between the range and the join
  Block<double> rest;    // and what lies beyond the range

  bool is_open() const { return range.size() > 0; }
};

struct Tree {
  Span<const Real> y, weights;
  Span<Node> nodes;

  Node node_of(Range range) const {
    if (range.size() > 1) return nodes[range.middle()];
    const double value = y[range.first];
    return {{value, weight_at(weights, range.first)}, value, value, value, 0, 0, {}};
  }

  // Go down to one child, and pool the other or leave it out. A leaf has only itself.
  Side moved(Side side, bool right, bool pools) const {
    Block<double> passed = side.node.block;
    if (side.range.size() == 1) {
      const int place = right ? side.range.end : side.range.first;
      side.range = {place, place};
    } else {
      passed = node_of(side.range.half(!right)).block;
      side.node = node_of(side.range = side.range.half(right));
    }
    const Block<double> grown = (pools ? side.pooled : side.rest).with(passed);
    return {side.range, side.node, pools ? grown : side.pooled, pools ? side.rest : grown};
  }

  Node join(Range range) const {
    const Node left = node_of(range.half(false)), right = node_of(range.half(true));
    Side a{range.half(false), left, {}, {}}, b{range.half(true), right, {}, {}};
    // The level lies between these. A node whose own level does not needs no test.
    double low = right.least, high = left.most;
    if (low >= high) {
      a.range = b.range = {range.middle(), range.middle()};
      a.rest = left.block, b.rest = right.block;
    }
    while (a.is_open() || b.is_open()) {  // Each turn halves the range of an open side.
      // A settled side's excess is linear, so it can be read at the other side's level.
      const double a_level = a.is_open() ? a.node.level : b.node.level;
      const double b_level = b.is_open() ? b.node.level : a.node.level;
      const double excess = (a.is_open() ? a.node.excess : 0) + a.pooled.excess_over(a_level);
      const double deficit = (b.is_open() ? b.node.deficit : 0) - b.pooled.excess_over(b_level);
      bool higher = excess > deficit;
      bool on_left = a.is_open() && (!b.is_open() || higher != (a_level > b_level));
      if (a.is_open() && !(low < a_level && a_level < high)) {
        on_left = true, higher = a_level <= low;
      } else if (b.is_open() && !(low < b_level && b_level < high)) {
        on_left = false, higher = b_level <= low;
      } else if (higher) {
        low = on_left ? a_level : b_level;
      } else {
        high = on_left ? a_level : b_level;
      }
      const Side side = moved(chosen(on_left, a, b), higher, higher != on_left);
      a = chosen(on_left, side, a), b = chosen(on_left, b, side);
    }
    const Range pooled{a.range.first, b.range.end};
    const double level = pooled.size() > 0 ? clamp(a.pooled.with(b.pooled).mean, low, high) : high;
    return {left.block.with(right.block),
            min(left.least, level),
            max(right.most, level),
            level,
            b.rest.excess_over(level),
            -a.rest.excess_over(level),
            pooled};
  }
};

extern "C" __global__ void join_pools(const Call call) {
  const auto [stream, subtree, idle] = Thread(call);
  if (idle) return;
  const Tree tree{call.y[stream], call.weights[stream], call.nodes.as<Node>(stream)};
  build_subtree(tree.y.size, call.number, subtree,
                [&](Range range) { tree.nodes[range.middle()] = tree.join(range); });
}

extern "C" __global__ void fill_pools(const Call call) {
  const auto [stream, place, idle] = Thread(call);
  if (idle) return;
  const Span<Node> nodes = call.nodes.as<Node>(stream);
  Range range{0, nodes.size};
  double low = nodes[range.middle()].least, high = nodes[range.middle()].most;
  bool begins = true;
  while (range.size() > 1) {
    const Node& node = nodes[range.middle()];
    const bool right = place >= range.middle();
    const double level = clamp(node.level, low, high);
    begins &= place <= node.pooled.first || place >= node.pooled.end;
    low = right ? level : low, high = right ? high : level;
    range = range.half(right);
  }
  call.fit[stream][place] = Real(clamp(double(call.y[stream][place]), low, high));
  call.starts[stream][place] = begins;
}
