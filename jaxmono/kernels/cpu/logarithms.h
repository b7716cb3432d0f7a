// Exponentials and logarithms of whole vectors, good to about one unit in the last place.
#pragma once

#include "vectors.h"

namespace jaxmono {

template <class T> struct Format {
  static constexpr bool kSingle = sizeof(T) == 4;
  static constexpr int kFractionBits = std::numeric_limits<T>::digits - 1;
  static constexpr int kBias = std::numeric_limits<T>::max_exponent - 1;
  // From here to twice this, floats are the whole numbers, which their low bits count.
  static constexpr T kWhole = T(BitsOf<T>(1) << kFractionBits);
  // log 2 in two parts, the first so short that its multiples are exact.
  static constexpr T kLog2Head = kSingle ? 0x1.63p-1 : 0x1.62e42fp-1;
  static constexpr T kLog2Rest = kSingle ? -0x1.bd0105c610ca8p-13 : 0x1.df473de6af279p-26;
};

constexpr double kLog2 = Format<double>::kLog2Head + Format<double>::kLog2Rest;

// Numbers of any size: mantissa times 2 to a whole exponent.
template <class V> struct Scaled {
  V mantissa, exponent;
};

// For whole exponents. It is 0 below the normal range, and must not be asked above it.
template <class V> V power_of_two(V exponent) {
  using T = Lane<V>;
  using F = Format<T>;
  const V biased = greater(exponent, splat<T>(-F::kBias)) + (F::kWhole + F::kBias);
  return V(Vector<BitsOf<T>>(biased) << F::kFractionBits);
}

// A positive normal number, with its mantissa between the square roots of 1/2 and 2.
template <class V> Scaled<V> scaled(V x) {
  using T = Lane<V>;
  using F = Format<T>;
  using Bits = BitsOf<T>;
  const Bits one = bit_cast<Bits>(T(1)), shift = one - bit_cast<Bits>(T(0.7071067811865476));
  const Vector<Bits> biased = (Vector<Bits>(x) + shift) >> F::kFractionBits;
  return {V(Vector<Bits>(x) + one - (biased << F::kFractionBits)),
          V(biased | bit_cast<Bits>(F::kWhole)) - (F::kWhole + F::kBias)};
}

// exp(head + rest), for a finite head and a small rest.
template <class V> inline Scaled<V> scaled_exp(V head, V rest = V{}) {
  using T = Lane<V>;
  using F = Format<T>;
  constexpr int degree = F::kSingle ? 7 : 13;
  static constexpr struct Taylor {
    double terms[degree + 1] = {1};
    constexpr Taylor() {
      for (int i = 1; i <= degree; ++i) terms[i] = terms[i - 1] / i;
    }
  } taylor;
  const V exponent = (head * T(1 / kLog2) + T(1.5) * F::kWhole) - T(1.5) * F::kWhole;
  const V small = (head - exponent * F::kLog2Head) - exponent * F::kLog2Rest + rest;
  // The even and the odd powers are summed side by side, which halves the wait for each product.
  const V square = small * small;
  V odd = splat(T(taylor.terms[degree])), even = splat(T(taylor.terms[degree - 1]));
  for (int i = degree - 2; i > 1; i -= 2)
    odd = odd * square + T(taylor.terms[i]), even = even * square + T(taylor.terms[i - 1]);
  return {1 + (small + square * (even + small * odd)), exponent};
}

// exp(x) times 2^shift, where that does not overflow. It is 0 for minus infinity and for NaN.
template <class V> inline V exp_of(V x, Lane<V> shift = 0) {
  const auto [mantissa, exponent] = scaled_exp(greater(x, splat<Lane<V>>(-1e4)));
  return mantissa * power_of_two(exponent + shift);
}

// As `exp_of`, with fewer steps in float32. There its error is 2e-7 and a rounding of x, it is
// never 0, and x must be below 88.
template <class V> V quick_exp_of(V x) {
  using T = Lane<V>;
  using F = Format<T>;
  if constexpr (F::kSingle) {
    const V power = greater(x * T(1 / kLog2), splat<T>(2 - F::kBias));
    const V whole = power + T(1.5) * F::kWhole, part = power - (whole - T(1.5) * F::kWhole);
    // The polynomial of degree 5 that meets 2^part at the Chebyshev nodes of [-1/2, 1/2].
    V sum = splat(0.00133908634f);
    for (const T term : {0.00967603192f, 0.0555035711f, 0.240221075f, 0.693147188f, 1.00000008f})
      sum = sum * part + term;
    using Bits = Vector<BitsOf<T>>;
    return V(Bits(sum) + (Bits(whole) << F::kFractionBits));
  } else {
    return exp_of(x);
  }
}

// A subnormal number counts as 0, as it does in XLA.
template <class V> V log_of(V x) {
  using T = Lane<V>;
  using F = Format<T>;
  const auto [mantissa, exponent] = scaled(x);
  // log m is 2 atanh((m - 1) / (m + 1)).
  const V ratio = (mantissa - 1) / (mantissa + 1), square = ratio * ratio;
  V sum{};
  for (int power = F::kSingle ? 9 : 21; power > 1; power -= 2) sum = (sum + T(2) / power) * square;
  const V log = exponent * F::kLog2Head + (2 * ratio + (sum * ratio + exponent * F::kLog2Rest));
  return x < kTiny<T> ? splat(-kInfinity<T>) : x < kInfinity<T> ? log : x;
}

template <class T> void take_logs(Out<T> values) {
  Index i = 0;
  for (; i + kLanes<T> <= values.size; i += kLanes<T>) store(&values[i], log_of(load(&values[i])));
  if (i == values.size) return;
  T last[kLanes<T>] = {};
  std::copy(&values[i], values.end(), last);
  store(last, log_of(load(last)));
  std::copy_n(last, values.size - i, &values[i]);
}

// A sum with twice the precision of its type, as `jaxmono.core.numerics.LongSum`.
template <class V> struct LongSum {
  V head, rest;

  // Knuth's two-sum. Minus infinity is absorbing.
  LongSum plus(V term) const {
    const V sum = head + term, part = sum - head;
    const V error = (head - (sum - part)) + (term - part);
    return {sum, sum > -kInfinity<Lane<V>> ? rest + error : V{}};
  }

  LongSum tidy() const { return LongSum{head, V{}}.plus(rest); }
};

}  // namespace jaxmono
