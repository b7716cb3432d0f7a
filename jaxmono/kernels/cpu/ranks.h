// For each key of a stream, how many earlier ones exceed it and how many tie with it.
//
// The ranks are the leaves of a tree with 16 children a node. Each child counts the arrivals
// in it and its earlier siblings, so an arrival is one short vector addition a level.
#pragma once

#include "sorting.h"

namespace jaxmono {

template <class Key> class CountEarlier {
 public:
  static bool fits(Sizes<3> sizes) {
    const auto [keys, above, ties] = sizes;
    return is_stream(keys) && above == keys && ties == keys;
  }

  void operator()(In<Key> keys, Out<int> above, Out<int> ties) {
    int* ranks = ranks_.reserve(keys.size);
    const int distinct = rank_(keys, 0, ranks, [](int, Key) {});
    const int depth = std::max(1, (bit_length(distinct) + kDigitBits - 1) / kDigitBits);
    int* levels[kMostLevels];
    for (int level = 0; level < depth; ++level) {
      const Index nodes = Index(distinct) >> kDigitBits * (level + 1);
      levels[level] = levels_[level].filled((nodes + 1) * kChildren, 0);
    }
    for (Index t = 0; t < keys.size; ++t) {
      int below = 0, equal = 0;
      for (int level = 0, node = ranks[t]; level < depth; ++level, node >>= kDigitBits) {
        const int digit = node % kChildren;
        int* siblings = levels[level] + (node - digit);
        const int earlier = digit ? siblings[digit - 1] : 0;
        if (level == 0) equal = siblings[digit] - earlier;
        below += earlier;
        add_one_from<kChildren>(siblings, digit);
      }
      above[t] = int(t) - below - equal;
      ties[t] = equal + 1;
    }
  }

 private:
  static constexpr int kDigitBits = 4, kChildren = 1 << kDigitBits, kMostLevels = 8;

  Ranking<Key> rank_;
  Scratch<int> ranks_, levels_[kMostLevels];
};

}  // namespace jaxmono
