// Neighbouring values that an isotonic fit has pooled.
#pragma once

template <class T> struct Block {
  T mean, weight;

  // A correction to the heavier mean neither overflows nor drifts as a long block grows.
  Block with(Block other) const {
    const T heavy = weight > other.weight ? mean : other.mean;
    const T light = weight > other.weight ? other.mean : mean;
    const T share = min(weight, other.weight) / (weight + other.weight);
    return {heavy + (share * light - share * heavy), weight + other.weight};
  }

  T excess_over(T level) const { return weight * (mean - level); }
};

// A stream has a weight for each value, or one for all of them.
inline Real weight_at(Span<const Real> weights, int place) {
  return weights[min(place, weights.size - 1)];
}
