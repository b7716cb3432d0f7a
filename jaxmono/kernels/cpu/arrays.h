// Memory as kernels see it: views of one stream's operands, and scratch space.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <limits>
#include <memory>

namespace jaxmono {

using Index = std::int64_t;

template <class T> constexpr T kInfinity = std::numeric_limits<T>::infinity();
template <class T> constexpr T kNaN = std::numeric_limits<T>::quiet_NaN();
template <class T> constexpr T kTiny = std::numeric_limits<T>::min();

constexpr Index round_up(Index size, Index multiple) {
  return (size + multiple - 1) / multiple * multiple;
}

// Bits needed to write a number that is not negative.
inline int bit_length(std::uint64_t value) { return value ? 64 - __builtin_clzll(value) : 0; }

template <class T> struct Span {
  T* data;
  Index size;

  T& operator[](Index i) const { return data[i]; }
  T* begin() const { return data; }
  T* end() const { return data + size; }
  void fill(T value, Index from = 0) const { std::fill(data + from, end(), value); }
};

template <class T> using In = Span<const T>;
template <class T> using Out = Span<T>;

// XLA may give a result the memory of an operand, and then there is nothing to copy.
template <class T> void copy_unless_same(In<T> from, Out<T> to) {
  if (from.data != to.data) std::copy(from.begin(), from.end(), to.data);
}

// The items in each array of a kernel's call, and the tests that `fits` makes of them.
template <std::size_t Arrays> using Sizes = std::array<Index, Arrays>;

template <class... Size> bool are_scalars(Size... sizes) { return ((sizes == 1) && ...); }

// Whether an `int` can count a stream's points, with some padding after them.
inline bool is_stream(Index size) { return size < std::numeric_limits<int>::max() - 1024; }

// Whether there are whole rows of a width, and at least one.
inline bool is_table(Index size, Index width) { return width > 0 && size > 0 && size % width == 0; }

// Aligned memory that a kernel keeps from one stream to the next. It is never initialised.
template <class T> class Scratch {
 public:
  // Make room for `size` items. Whatever was stored may be lost.
  T* reserve(Index size) {
    if (size > capacity_) {
      // An aligned `new` is several times slower, which shows in a call of one step.
      memory_.reset(new char[size * sizeof(T) + kSlack]);
      data_ =
          reinterpret_cast<T*>(reinterpret_cast<std::uintptr_t>(memory_.get() + kSlack) & ~kSlack);
      capacity_ = size;
    }
    return data();
  }

  T* filled(Index size, T value) {
    std::fill_n(reserve(size), size, value);
    return data();
  }

  T* data() const { return data_; }
  T& operator[](Index i) const { return data()[i]; }

 private:
#ifdef JAXMONO_EXACT_MEMORY  // so that a sanitizer sees the first byte too many
  static constexpr std::uintptr_t kSlack = 0;
#else
  static constexpr std::uintptr_t kSlack = 63;
#endif

  std::unique_ptr<char[]> memory_;
  T* data_ = nullptr;
  Index capacity_ = 0;
};

}  // namespace jaxmono
