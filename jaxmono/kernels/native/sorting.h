// Sorting, and the rank of each key among the distinct ones.
//
// A radix sort orders the keys by just enough leading bits to tell most of them apart, and a
// comparison sort finishes each run that those bits leave tied. So it is O(n log n) at worst.
#pragma once

#include "vectors.h"

namespace jaxmono {

template <class Key> class Ranking {
  static_assert(std::is_unsigned_v<Key>);

 public:
  // Write each key's rank, counted from `first`, and call `found(rank, key)` on each key in
  // increasing order. The result is the rank that would come next.
  template <class Found> int operator()(In<Key> keys, int first, int* ranks, Found found) {
    if (keys.size == 0) return first;
    const Item* sorted = sort(keys);
    int rank = first;
    Key previous = keys[place(sorted[0])];
    for (Index i = 0; i < keys.size; ++i) {
      const Key key = keys[place(sorted[i])];
      rank += key != previous;
      ranks[place(sorted[i])] = rank;
      found(rank, previous = key);
    }
    return rank + 1;
  }

  // Call `take` on each key, in increasing order.
  template <class Take> void in_order(In<Key> keys, Take take) {
    if (keys.size == 0) return;
    for (const Item item : In<Item>{sort(keys), keys.size}) take(keys[place(item)]);
  }

 private:
  using Item = std::uint64_t;  // a key's leading bits, above its place in the input
  static constexpr int kSpareBits = 8, kMostDigitBits = 11;

  static std::uint32_t place(Item item) { return std::uint32_t(item); }

  Item* sort(In<Key> keys) {
    const Index n = keys.size;
    Key least = keys[0], most = keys[0];
    for (const Key key : keys) least = std::min(least, key), most = std::max(most, key);
    const int range = bit_length(most - least);
    const int wanted = std::max(1, std::min({range, bit_length(n) + kSpareBits, 30}));
    const int passes = (wanted + kMostDigitBits - 1) / kMostDigitBits;
    const int digit_bits = (wanted + passes - 1) / passes;
    const int dropped = std::max(0, range - passes * digit_bits);
    Item *items = items_.reserve(n), *spare = spare_.reserve(n);
    for (Index i = 0; i < n; ++i) items[i] = Item((keys[i] - least) >> dropped) << 32 | i;
    for (int pass = 0; pass < passes; ++pass, std::swap(items, spare)) {
      distribute({items, n}, spare, 32 + pass * digit_bits, 1 << digit_bits);
    }
    if (dropped) finish_runs(keys, items);
    return items;
  }

  static void distribute(In<Item> items, Item* target, int shift, int digits) {
    std::uint32_t next[1 << kMostDigitBits], total = 0;
    std::fill_n(next, digits, 0);
    for (const Item item : items) ++next[item >> shift & (digits - 1)];
    for (int digit = 0; digit < digits; ++digit) total += std::exchange(next[digit], total);
    for (const Item item : items) target[next[item >> shift & (digits - 1)]++] = item;
  }

  static void finish_runs(In<Key> keys, Item* items) {
    const auto tied = [&](Index i) {
      return i < keys.size && (items[i] ^ items[i - 1]) >> 32 == 0;
    };
    const auto less = [&](Item a, Item b) { return keys[place(a)] < keys[place(b)]; };
    for (Index end = 1; end < keys.size; ++end) {
      if (!tied(end)) continue;
      Item* begin = items + end - 1;
      while (tied(end)) ++end;
      if (!std::is_sorted(begin, items + end, less)) std::sort(begin, items + end, less);
    }
  }

  Scratch<Item> items_, spare_;
};

// Floats that are not negative are in the order of their bits.
template <class T> class SortPositive {
 public:
  static bool fits(Sizes<2> sizes) { return is_stream(sizes[0]) && sizes[0] == sizes[1]; }

  void operator()(In<T> x, Out<T> ordered) {
    Key* keys = keys_.reserve(x.size);
    for (Index i = 0; i < x.size; ++i) keys[i] = bit_cast<Key>(x[i]);
    T* next = ordered.data;
    ranking_.in_order({keys, x.size}, [&](Key key) { *next++ = bit_cast<T>(key); });
  }

 private:
  using Key = BitsOf<T>;

  Ranking<Key> ranking_;
  Scratch<Key> keys_;
};

}  // namespace jaxmono
