// Checks on experts and priors.
#pragma once

#include <cmath>

#include "rows.h"

namespace jaxmono {

template <class T> class IsCalibrator {
 public:
  static bool fits(Sizes<5> sizes) {
    const auto [edges, logs, mass_error, rise, verdict] = sizes;
    return edges == logs + 1 && are_scalars(mass_error, rise, verdict);
  }

  void operator()(In<T> edges, In<T> logs, In<T> mass_error, In<T> rise, Out<bool> verdict) {
    const Index size = round_up(logs.size, kLanes<T>);
    T* heights = heights_.reserve(size);
    copy_padded(logs, logs.end(), heights, size);
    for (Index i = 0; i < size; i += kLanes<T>) store(heights + i, exp_of(load(heights + i)));
    bool sound = edges[0] == 0 && edges[logs.size] == 1;
    T lowest = kInfinity<T>;
    double mass = 0;
    for (Index i = 0; i < logs.size; ++i) {
      if (edges[i + 1] == edges[i]) continue;
      sound &= edges[i + 1] > edges[i] && logs[i] < kLargestLog &&
               (logs[i] <= lowest || logs[i] - lowest <= rise[0] * (1 + std::abs(logs[i])));
      lowest = std::min(lowest, logs[i]);
      // Magnified, so that the gap between two tiny edges is not lost to underflow.
      mass += heights[i] * 0x1p-64 * (edges[i + 1] * 0x1p64 - edges[i] * 0x1p64);
    }
    verdict[0] = sound && std::abs(mass - 1) <= mass_error[0];
  }

 private:
  static constexpr T kLargestLog = T(Format<T>::kBias * kLog2);

  Scratch<T> heights_;
};

template <class T> class Normalised {
 public:
  static bool fits(Sizes<2> sizes) { return sizes[0] == sizes[1]; }

  void operator()(In<T> log_weights, Out<T> normalised) {
    const Index size = round_up(log_weights.size, kLanes<double>);
    double* logs = logs_.reserve(size);
    copy_padded(log_weights, log_weights.end(), logs, size);
    const double peak = peak_of(logs, size);
    if (!std::isfinite(peak)) return normalised.fill(kNaN<T>);
    Vector<double> total{};
    for (Index i = 0; i < size; i += kLanes<double>) total += exp_of(load(logs + i) - peak);
    const double log_total = std::log(sum_of(total));
    for (Index i = 0; i < normalised.size; ++i) normalised[i] = T((logs[i] - peak) - log_total);
  }

 private:
  Scratch<double> logs_;
};

}  // namespace jaxmono
