// How many of some sorted numbers lie below each of many others.
#pragma once

#include "arrays.h"

namespace jaxmono {

template <class T> struct Search {
  static bool fits(Sizes<3> sizes) {
    const auto [ordered, x, counts] = sizes;
    return is_stream(ordered) && counts == x;
  }

  void operator()(In<T> ordered, In<T> x, Out<int> counts) {
    Index first = 0;
    for (; first + kTogether <= x.size; first += kTogether)
      bisect<kTogether>(ordered, &x[first], &counts[first]);
    for (; first < x.size; ++first) bisect<1>(ordered, &x[first], &counts[first]);
  }

 private:
  // One bisection waits on each load in turn, so several go side by side.
  static constexpr int kTogether = 8;

  template <int Many> static void bisect(In<T> ordered, const T* x, int* counts) {
    Index below[Many] = {};
    for (Index size = ordered.size + 1, half; (half = size / 2); size -= half) {
      const T* probes = ordered.data + (half - 1);
      for (int i = 0; i < Many; ++i) below[i] += -Index(probes[below[i]] < x[i]) & half;
    }
    for (int i = 0; i < Many; ++i) counts[i] = int(below[i]);
  }
};

}  // namespace jaxmono
