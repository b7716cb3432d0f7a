// Running sums and running maxima.
#pragma once

#include "arrays.h"

namespace jaxmono {

template <class T> struct RunningSum {
  static bool fits(Sizes<2> sizes) { return sizes[0] == sizes[1]; }

  void operator()(In<T> x, Out<T> sums) {
    // Short stretches are summed by themselves, so that rounding builds up slowly.
    constexpr Index stretch = 1024;
    double before = 0;
    for (Index first = 0; first < x.size; first += stretch) {
      double sum = 0;
      for (Index i = first; i < std::min(first + stretch, x.size); ++i)
        sums[i] = T(before + (sum += x[i]));
      before += sum;
    }
  }
};

template <class T> struct RunningMax {
  static bool fits(Sizes<2> sizes) { return sizes[0] == sizes[1]; }

  void operator()(In<T> x, Out<T> maxima) {
    T most = -kInfinity<T>;
    for (Index i = 0; i < x.size; ++i)
      maxima[i] = most = x[i] == x[i] ? std::max(most, x[i]) : x[i];
  }
};

}  // namespace jaxmono
