// Hulls as trees of bridges, which `plain/hull_tree.py` explains.
//
// A *row* of a tree is a node, or one version of it. It has a bridge, with counts from the node's
// own first point, and links to its children. A node with one empty child is a copy of the other,
// so no search passes through it. The origin is a leaf that counts as one point.
#pragma once

#include "fits.h"

constexpr int kLeaf = -1;  // in place of a child

struct alignas(16) Bridge {
  Real start, end;
  Real base, top;  // observations at or below each
};

struct alignas(16) Links {
  int left, right;  // the children's rows
  int left_count;   // the points in the left one
  int time;         // the step that made this version
};

struct Tree {
  Span<Bridge> bridges;
  Span<Links> links;

  struct Cursor {
    Bridge bridge;
    Links links;
    Real below;  // observations left of this subtree

    bool is_leaf() const { return links.left == kLeaf; }
  };

  Tree(const Call& call, Index stream)
      : bridges(call.bridges.as<Bridge>(stream)), links(call.links.as<Links>(stream)) {}

  Cursor at(int row, Real below) const {
    const Bridge own = bridges[row];
    return {{own.start, own.end, below + own.base, below + own.top}, links[row], below};
  }

  // Every search moves to a child at each turn, so the tree's depth bounds its loop.
  Cursor child(const Cursor& node, bool right) const {
    const int passed = right ? node.links.left_count : 0;
    return at(right ? node.links.right : node.links.left, node.below + Real(passed));
  }

  // The bridge between a node's two children, which `divide` separates.
  Bridge bridge_of(const Links& node, Real divide) const {
    Cursor first = at(node.left, 0), second = at(node.right, Real(node.left_count));
    while (!first.is_leaf() || !second.is_leaf()) {
      const Bridge &a = first.bridge, &b = second.bridge;
      const Real gap = b.base - a.top, link = b.start - a.end;
      const Real a_width = a.end - a.start, a_rise = a.top - a.base;
      const Real b_width = b.end - b.start, b_rise = b.top - b.base;
      // Both are false at a leaf, whose bridge has no width.
      const bool a_left = gap * a_width > a_rise * link, b_right = gap * b_width < b_rise * link;
      bool a_moves = a_left, b_moves = b_right;
      if (!a_left && !b_right) {
        a_moves = second.is_leaf();
        if (!first.is_leaf() && !second.is_leaf()) {
          // This quotient is correctly rounded. As a product of two widths it could overflow.
          const Real reach = a_rise * (divide - a.end) / a_width - gap;
          a_moves = reach * b_width >= b_rise * (divide - b.start);
        }
        b_moves = !a_moves;
      }
      if (a_moves) first = child(first, !a_left);
      if (b_moves) second = child(second, b_right);
    }
    return {first.bridge.start, second.bridge.start, first.bridge.base, second.bridge.base};
  }
};

// The hull of the points under one row.
struct TreeHull {
  Tree tree;
  int root;

  // As `Bounds::solve` wants it.
  template <class Turn> Vertex vertex_where(Turn turn, int = 0) const {
    // The last edges passed on each side. Beyond 1 the hull is flat.
    Edge left{}, right{2 * kOne, 4 * kOne, 0, 0};
    for (Tree::Cursor node = tree.at(root, -1); !node.is_leaf();) {
      const auto [start, end, base, top] = node.bridge;
      // A bridge that lies under an edge already passed is not on the hull.
      bool onward = end <= left.end;
      if (!onward && start < right.start) {
        const Edge edge{start, end, base, top - base};
        onward = turn(edge);
        left = onward ? edge : left, right = onward ? right : edge;
      }
      node = tree.child(node, onward);
    }
    return {left, right, 0};
  }

  Vertex last_vertex() const {
    return vertex_where([](const Edge&) { return true; });
  }

  Scale scale(const Bounds& bounds, const Vertex& last) const {
    const bool solves = is_bounded(bounds) && bounds.needs_level(last.position());
    return Scale::of(bounds, solves ? bounds.solve(*this, Fit{}) : Fit{{}, last});
  }

  // Online Grenander's score of a position, by the fit to this hull.
  Real log_score(const Bounds& bounds, Real position) const {
    if (!bounds.sound()) return not_a_number<Real>();
    const Vertex last = last_vertex();
    const Scale fit = scale(bounds, last);
    const Edge over = vertex_where([&](const Edge& edge) { return edge.end < position; }).right;
    return fit.log_score(bounds, position, over, last.left);
  }
};
