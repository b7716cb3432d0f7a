// A hull that takes O(log² n) for an observation on any stream. hull_tree.py explains the method.
//
// The plain JAX version keeps every version of each node. This keeps only the latest.
#pragma once

#include "hull.h"

namespace jaxmono {

template <class T> class HullTree {
 public:
  void build(Points<T> points, int size) {
    leaves_ = Index(1) << bit_length(size - 1);
    nodes_.reserve(2 * leaves_);
    positions_.reserve(leaves_);
    for (Index i = 0; i < leaves_; ++i) {
      const T position = positions_[i] =
          i < size ? points.position[i] : 2 * T(i) * kMagnification<T>;
      const T count = i > 0 && i < size ? points.total[i] - points.total[i - 1] : 0;
      nodes_[leaves_ + i] = {position, position, count, 0, count};
    }
    for (Index node = leaves_ - 1; node > 0; --node) join(node);
  }

  void add(int leaf) {
    const T x = positions_[leaf];
    for (Index node = leaves_ + leaf; node > 0; node /= 2) {
      if (x > nodes_[node].start) {
        join(node);
      } else {
        // The bridge rises with all that is right of x, and so stays the bridge.
        nodes_[node].base += 1;
        nodes_[node].count += 1;
      }
    }
  }

  template <class Turn> Vertex vertex_where(Turn turn, int = 0) const {
    // The last hull edges passed on the left and on the right.
    Edge left{}, right{kInfinity<double>, kInfinity<double>, 0, 0};
    for (Cursor at{1, 0}; !is_leaf(at);) {
      const Edge edge = bridge(at);
      // A bridge that lies under an edge already passed is not on the hull.
      bool onward = edge.end <= left.end;
      if (!onward && edge.start < right.start) {
        onward = turn(edge);
        (onward ? left : right) = edge;
      }
      at = child(at, onward);
    }
    return {left, right, 0};
  }

 private:
  // A bridge with counts within its node, and all the node's observations.
  struct Node {
    T start, end, base, rise, count;
  };

  struct Cursor {
    Index node;
    double below;  // observations left of this subtree
  };

  bool is_leaf(Cursor at) const { return at.node >= leaves_; }

  Cursor child(Cursor at, bool right) const {
    return {2 * at.node + right, right ? at.below + nodes_[2 * at.node].count : at.below};
  }

  Edge bridge(Cursor at) const {
    const Node& node = nodes_[at.node];
    return {node.start, node.end, at.below + node.base, node.rise};
  }

  // Find a node's bridge by descending both its children at once.
  void join(Index node) {
    Cursor first = child({node, 0}, false), second = child({node, 0}, true);
    const int height = bit_length(leaves_) - bit_length(second.node);
    const double divide = positions_[(second.node << height) - leaves_];
    Edge a = bridge(first), b = bridge(second);
    for (; !is_leaf(first) || !is_leaf(second); a = bridge(first), b = bridge(second)) {
      const double gap = b.base - (a.base + a.rise), link = b.start - a.end;
      // Both are false at a leaf, whose bridge has no width.
      const bool a_left = gap * a.width() > a.rise * link,
                 b_right = gap * b.width() < b.rise * link;
      if (a_left) first = child(first, false);
      if (b_right) second = child(second, true);
      if (a_left || b_right) continue;
      if (is_leaf(second) ||
          (!is_leaf(first) &&
           a.slope() * (divide - a.end) + b.slope() * (b.start - divide) >= gap)) {
        first = child(first, true);
      } else {
        second = child(second, false);
      }
    }
    const T count = nodes_[2 * node].count + nodes_[2 * node + 1].count;
    nodes_[node] = {T(a.start), T(b.start), T(a.base), T(b.base - a.base), count};
  }

  Index leaves_ = 0;
  Scratch<Node> nodes_;  // node i has children 2i and 2i + 1
  Scratch<T> positions_;
};

}  // namespace jaxmono
