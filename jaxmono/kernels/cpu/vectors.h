// Vectors of JAXMONO_VECTOR_BYTES bytes, through the extension that GCC and Clang share.
#pragma once

#include <cstring>
#include <type_traits>
#include <utility>

#include "arrays.h"

#ifdef __SSE2__
#include <immintrin.h>
#endif

namespace jaxmono {

template <class T, int Bytes> struct VectorOf {
  typedef T type __attribute__((vector_size(Bytes)));
};
template <class T, int Bytes = JAXMONO_VECTOR_BYTES> using Vector =
    typename VectorOf<T, Bytes>::type;
template <class T> constexpr int kLanes = JAXMONO_VECTOR_BYTES / sizeof(T);
template <class V> using Lane = std::decay_t<decltype(std::declval<V>()[0])>;
template <class T> using BitsOf = std::conditional_t<sizeof(T) == 4, std::uint32_t, std::uint64_t>;

template <class To, class From> To bit_cast(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

template <class T> Vector<T> load(const T* data) {
  Vector<T> values;
  std::memcpy(&values, data, sizeof values);
  return values;
}

template <class T> void store(T* data, Vector<T> values) {
  std::memcpy(data, &values, sizeof values);
}

template <class To, class T> Vector<To> load_as(const T* data) {
#ifdef __AVX2__  // GCC would otherwise convert in halves, or one by one
  if constexpr (std::is_same_v<T, float> && std::is_same_v<To, double> && kLanes<To> == 4)
    return _mm256_cvtps_pd(_mm_loadu_ps(data));
#endif
  Vector<To> values;
  for (int i = 0; i < kLanes<To>; ++i) values[i] = data[i];
  return values;
}

template <class T> Vector<T> splat(T value) { return value - Vector<T>{}; }

template <class T> Vector<T> lane_numbers() {
  Vector<T> numbers;
  for (int i = 0; i < kLanes<T>; ++i) numbers[i] = T(i);
  return numbers;
}

// The greater of each pair, or `b` if either is NaN.
template <class V> V greater(V a, V b) { return a > b ? a : b; }

template <class V> struct Halves {
  Vector<Lane<V>, sizeof(V) / 2> low, high;
};

template <class V, class Combine> Lane<V> fold(V values, Combine combine) {
  if constexpr (sizeof(V) == 2 * sizeof(Lane<V>)) {
    return combine(values[0], values[1]);
  } else {
    const auto [low, high] = bit_cast<Halves<V>>(values);
    return fold(combine(low, high), combine);
  }
}

template <class V> Lane<V> sum_of(V values) {
  return fold(values, [](auto a, auto b) { return a + b; });
}

template <int Count, class V> V pairwise_sum(const V* vectors) {
  if constexpr (Count == 1) {
    return vectors[0];
  } else {
    return pairwise_sum<Count / 2>(vectors) + pairwise_sum<Count - Count / 2>(vectors + Count / 2);
  }
}

template <class V> Lane<V> greatest_of(V values) {
  return fold(values, [](auto a, auto b) { return greater(a, b); });
}

// The outcome of a comparison, with lane i as bit i.
template <class Mask> std::uint32_t true_lanes(Mask mask) {
  constexpr int lanes = sizeof(Mask) / sizeof(Lane<Mask>);
  if constexpr (int(sizeof(Mask)) > std::min(32, JAXMONO_VECTOR_BYTES)) {
    const auto [low, high] = bit_cast<Halves<Mask>>(mask);
    return true_lanes(low) | true_lanes(high) << lanes / 2;
#ifdef __AVX2__
  } else if constexpr (sizeof(Mask) == 32) {
    if (lanes == 32) return _mm256_movemask_epi8(__m256i(mask));
    return lanes == 8 ? _mm256_movemask_ps(__m256(mask)) : _mm256_movemask_pd(__m256d(mask));
#endif
#ifdef __SSE2__
  } else if constexpr (sizeof(Mask) == 16) {
    if (lanes == 16) return _mm_movemask_epi8(__m128i(mask));
    return lanes == 4 ? _mm_movemask_ps(__m128(mask)) : _mm_movemask_pd(__m128d(mask));
#endif
  } else {
    std::uint32_t bits = 0;
    for (int i = 0; i < lanes; ++i) bits |= std::uint32_t(mask[i] & 1) << i;
    return bits;
  }
}

inline std::uint32_t lowest_bits(int count) { return std::uint32_t((1ull << count) - 1); }

// Call `visit` with the place of each set bit, from the lowest.
template <class Visit> void for_each_bit(std::uint32_t bits, Visit visit) {
  for (; bits; bits &= bits - 1) visit(__builtin_ctz(bits));
}

// Write `base` plus the place of each set bit, without a branch, and return their number. Up to
// 8 entries after them are overwritten.
template <int Bits = 32> int list_bits(std::uint32_t bits, int base, int* places) {
  static constexpr struct Table {
    int places[256][8] = {};
    constexpr Table() {
      for (int byte = 0; byte < 256; ++byte) {
        for (int bit = 0, count = 0; bit < 8; ++bit) {
          if (byte >> bit & 1) places[byte][count++] = bit;
        }
      }
    }
  } table;
  int count = 0;
  for (int first = 0; first < Bits; first += 8) {
    const std::uint8_t byte = bits >> first;
    Vector<int, 32> found;
    std::memcpy(&found, table.places[byte], sizeof found);
    found += base + first;
    std::memcpy(places + count, &found, sizeof found);
    count += __builtin_popcount(byte);
  }
  return count;
}

// Add 1 to `values[from]` and all that follow it among the first `Size`.
template <int Size, class T> void add_one_from(T* values, int from) {
  static constexpr struct Step {
    T values[2 * Size] = {};
    constexpr Step() {
      for (int i = Size; i < 2 * Size; ++i) values[i] = 1;
    }
  } step;
  const T* ones = step.values + Size - from;
  for (int i = 0; i < Size; i += kLanes<T>) store(values + i, load(values + i) + load(ones + i));
}

}  // namespace jaxmono
