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

  // Call `take` on each key's place, in increasing order of the keys.
  template <class Take> void in_order(In<Key> keys, Take take) {
    if (keys.size == 0) return;
    for (const Item item : In<Item>{sort(keys), keys.size}) take(place(item));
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

// Floats, sorted by their bits.
template <class T> class Order {
 public:
  // Call `take(value, slot)` on each value in increasing order. Before that, `stow(slot, i)` says
  // which slot x[i] has, so that whatever goes with it can be kept near it.
  template <class Stow, class Take> void operator()(In<T> x, Stow stow, Take take) {
    Key* keys = keys_.reserve(x.size);
    const auto sort_part = [&](Index begin, Index end) {
      ranking_.in_order({keys + begin, end - begin},
                        [&](Index i) { take(value_of(keys[begin + i]), begin + i); });
    };
    const auto put = [&](Index slot, Index i) { keys[slot] = key_of(x[i]), stow(slot, i); };
    if (x.size <= kMostInCache) {
      for (Index i = 0; i < x.size; ++i) put(i, i);
      return sort_part(0, x.size);
    }
    std::uint32_t ends[kParts];
    split(x, put, ends);
    for (int part = 0; part < kParts; ++part) sort_part(part ? ends[part - 1] : 0, ends[part]);
  }

 private:
  using Key = BitsOf<T>;

  // The radix sort takes 16 bytes a key, and is several times slower once they leave the cache.
  // So a longer stream is first split into parts by its leading bits.
  static constexpr int kMostInCache = 1 << 16, kPartBits = 11, kParts = 1 << kPartBits;

  // Flipping a negative number's bits, and another's sign, puts all of them in order.
  static constexpr Key kSign = Key(1) << (8 * sizeof(Key) - 1);
  static Key key_of(T value) {
    const Key bits = bit_cast<Key>(value);
    return bits & kSign ? ~bits : bits | kSign;
  }
  static T value_of(Key key) { return bit_cast<T>(key & kSign ? key ^ kSign : ~key); }

  // Put the keys part by part, and write where each part ends.
  template <class Put> static void split(In<T> x, Put put, std::uint32_t* ends) {
    Key least = key_of(x[0]), most = least;
    for (const T value : x) {
      least = std::min(least, key_of(value));
      most = std::max(most, key_of(value));
    }
    const int dropped = std::max(0, bit_length(most - least) - kPartBits);
    const auto part_of = [=](T value) { return (key_of(value) - least) >> dropped; };
    std::fill_n(ends, kParts, 0);
    for (const T value : x) ++ends[part_of(value)];
    std::uint32_t total = 0;
    for (int part = 0; part < kParts; ++part) total += std::exchange(ends[part], total);
    for (Index i = 0; i < x.size; ++i) put(ends[part_of(x[i])]++, i);
  }

  Ranking<Key> ranking_;
  Scratch<Key> keys_;
};

template <class T> class SortPositive {
 public:
  static bool fits(Sizes<2> sizes) { return is_stream(sizes[0]) && sizes[0] == sizes[1]; }

  void operator()(In<T> x, Out<T> ordered) {
    T* next = ordered.data;
    order_(x, [](Index, Index) {}, [&](T value, Index) { *next++ = value; });
  }

 private:
  Order<T> order_;
};

// The first of some equal points gets the sum of their shares, and the others get 0.
template <class T> class SortWeighted {
 public:
  static bool fits(Sizes<4> sizes) {
    const auto [x, shares, ordered, sums] = sizes;
    return is_stream(x) && shares == x && ordered == x && sums == x;
  }

  void operator()(In<T> x, In<T> shares, Out<T> ordered, Out<T> sums) {
    T* stowed = stowed_.reserve(x.size);
    Index next = 0, first = 0;
    double sum = 0;
    const auto take = [&](T value, Index slot) {
      ordered[next] = value, sums[next] = 0;
      if (value != ordered[first]) first = next, sum = 0;
      sums[first] = T(sum += stowed[slot]);
      ++next;
    };
    order_(x, [&](Index slot, Index i) { stowed[slot] = shares[i]; }, take);
  }

 private:
  Order<T> order_;
  Scratch<T> stowed_;
};

}  // namespace jaxmono
