// What every kernel builds on. NVRTC has no standard library, so this file stands in for one.
//
// `calls.py` writes the text that comes between this file and a kernel's: the type `Real`, the
// kernel's constants, and a `Call` that has a `Batch` for each of its arrays, by name.
//
// One bad address spoils every later use of the card, and a loop that never ends hangs it. So a
// kernel must be safe on any numbers: it clamps each index that it reads from an array, and no loop
// waits for a comparison of floats. Only `fma` fuses a product with a sum.
#pragma once

#ifdef __CUDACC_RTC__
#define JAXMONO_REQUIRE(condition)
#else
#include "emulator.h"
#endif

using Index = long long;

constexpr int kWarp = 32;
constexpr unsigned kAllLanes = ~0u;
constexpr double kLog2 = 0.6931471805599453;

// NVRTC has no way to write these two as constants.
template <class T> T infinity() { return __int_as_float(0x7f800000); }
template <class T> T not_a_number() { return __int_as_float(0x7fc00000); }

template <class T> constexpr T kTiny = T(sizeof(T) == 4 ? 0x1p-126 : 0x1p-1022);
template <class T> constexpr T kEpsilon = T(sizeof(T) == 4 ? 0x1p-23 : 0x1p-52);

template <class T> T clamp(T value, T low, T high) { return min(max(value, low), high); }
// Unlike `?:` on two objects, this takes no address, so they can stay in registers.
template <class T> T chosen(bool condition, T a, T b) {
  if (condition) return a;
  return b;
}

template <class T> bool is_finite(T value) { return fabs(value) < infinity<T>(); }

// Memory

// One stream's part of an array. Lowering refuses one whose items an `int` cannot count.
template <class T> struct Span {
  T* data;
  int size;

  T& operator[](int i) const {
    JAXMONO_REQUIRE(0 <= i && i < size);
    return data[i];
  }

  Span from(int first) const { return {data + first, size - first}; }
};

// An array of all the streams in a call, as `launch.cc` passes it.
template <class T> struct Batch {
  T* data;
  Index stride;  // in items, which is 0 if the streams share one array
  Index size;    // of one stream's part

  Span<T> operator[](Index stream) const { return {data + stream * stride, int(size)}; }

  // A stream's part, with each few numbers taken as one item.
  template <class Item> Span<Item> as(Index stream) const {
    return {reinterpret_cast<Item*>(data + stream * stride), int(size * sizeof(T) / sizeof(Item))};
  }
};

// A block's own memory, which is not zeroed. Every card allows a block this much of it.
template <class T> T& block_memory() {
  static_assert(sizeof(T) <= 48 * 1024);
#ifdef __CUDACC_RTC__
  __shared__ T memory;
  return memory;
#else
  return emulator::block_memory<T>();
#endif
}

// Threads

// How a call's kernel was launched. It is the first part of every `Call`.
struct Launch {
  Index streams;  // on this device, which only the running program knows
  int threads;    // for each stream
  int number;     // by which a kernel that is launched many times tells its turn
};

struct Thread {
  Index stream;
  int place;  // among that stream's threads
  bool idle;  // whether it only fills the last block

  explicit Thread(const Launch& launch) {
    const Index index = Index(blockIdx.x) * blockDim.x + threadIdx.x;
    stream = index / launch.threads;
    place = int(index - stream * launch.threads);
    idle = stream >= launch.streams;
  }
};

// Warps. All 32 lanes must call each of these together.

inline unsigned lanes_where(bool condition) { return __ballot_sync(kAllLanes, condition); }

// The value that another lane has, among each so many neighbouring lanes.
template <int Lanes = kWarp, class T> T from_lane(T value, int lane) {
  return __shfl_sync(kAllLanes, value, lane, Lanes);
}

// Each of so many neighbouring lanes gets the combination of all their values.
template <int Lanes, class T, class Combine> T across(T value, Combine combine) {
#pragma unroll
  for (int gap = Lanes / 2; gap > 0; gap /= 2)
    value = combine(value, __shfl_xor_sync(kAllLanes, value, gap));
  return value;
}

template <int Lanes = kWarp, class T> T sum_across(T value) {
  return across<Lanes>(value, [](T a, T b) { return a + b; });
}

template <int Lanes = kWarp, class T> T greatest_across(T value) {
  return across<Lanes>(value, [](T a, T b) { return max(a, b); });
}

// From compute capability 8.0 on, a warp reduces whole numbers in one instruction.
#if __CUDA_ARCH__ >= 800
inline int least_of_warp(int value) { return __reduce_min_sync(kAllLanes, value); }
inline int sum_of_warp(int value) { return __reduce_add_sync(kAllLanes, value); }
#else
inline int least_of_warp(int value) { return -greatest_across(-value); }
inline int sum_of_warp(int value) { return sum_across(value); }
#endif

// Numbers

// The word of a float that holds its sign and its exponent, and the float with no other bits set.
inline int top_word(float value) { return __float_as_int(value); }
inline int top_word(double value) { return __double2hiint(value); }

inline int low_word(float value) { return __float_as_int(value); }
inline int low_word(double value) { return __double2loint(value); }

template <class T> T from_top_word(int word) {
  if constexpr (sizeof(T) == 4) {
    return __int_as_float(word);
  } else {
    return __hiloint2double(word, 0);
  }
}

template <class T> constexpr int kExponentShift = sizeof(T) == 4 ? 23 : 20;  // in that word
template <class T> constexpr int kBias = sizeof(T) == 4 ? 127 : 1023;

// The whole part of the base-2 logarithm of a positive, normal number.
template <class T> int exponent_of(T value) {
  return (top_word(value) >> kExponentShift<T>)-kBias<T>;
}

// For an exponent within the bias of 0. That of minus the bias gives 0.
template <class T> T power_of_two(int exponent) {
  return from_top_word<T>(unsigned(exponent + kBias<T>) << kExponentShift<T>);
}

// The exact functions branch to slow paths, which stops a thread from overlapping its work. In
// float32 the quick ones are a card's own instructions, and within two units in the last place.
// The rough inverse has only 20 bits. No answer of these may decide a comparison that matters.
template <class T> T quick_exp(T x) { return exp(x); }
template <class T> T quick_sqrt(T x) { return sqrt(x); }
template <class T> T quick_inverse(T x) { return 1 / x; }

#ifdef __CUDACC_RTC__
#define JAXMONO_APPROXIMATE(instruction, kind, x) \
  asm(instruction " %0, %0;" : "+" kind(x));      \
  return x

inline float quick_exp(float x) {
  x *= float(1 / kLog2);
  JAXMONO_APPROXIMATE("ex2.approx.ftz.f32", "f", x);
}
inline float quick_sqrt(float x) { JAXMONO_APPROXIMATE("sqrt.approx.ftz.f32", "f", x); }
inline float quick_inverse(float x) { JAXMONO_APPROXIMATE("rcp.approx.ftz.f32", "f", x); }
inline float rough_inverse(float x) { return quick_inverse(x); }
inline double rough_inverse(double x) { JAXMONO_APPROXIMATE("rcp.approx.ftz.f64", "d", x); }
#else
template <class T> T rough_inverse(T x) { return T(1 + 0x1p-20) / x; }
#endif
