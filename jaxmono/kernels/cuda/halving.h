// Trees that halve a range of places until one is left. An inner node is kept at its middle place.
//
// A launch costs more than a few joins do, so a thread builds `kLevels` levels of its own subtree.
#pragma once

struct Range {
  int first, end;

  int size() const { return end - first; }
  int middle() const { return first + (size() >> 1); }
  Range half(bool right) const { return right ? Range{middle(), end} : Range{first, middle()}; }
};

// Call `build(range)` on the inner nodes of a subtree's top levels, each after its children. The
// subtree is one of those at some depth in the tree over `size` places.
template <class Build> void build_subtree(int size, int depth, int subtree, Build build) {
  // The bits of a node's number, after the highest, say left or right.
#pragma unroll 1
  for (int node = (1 << kLevels) - 1; node > 0; --node) {
    const int steps = 31 - __clz(node);
    const unsigned path = node + (unsigned(subtree - 1) << steps);
    Range range{0, size};
    for (int bit = depth + steps - 1; bit >= 0; --bit) range = range.half(path >> bit & 1);
    if (range.size() > 1) build(range);
  }
}
