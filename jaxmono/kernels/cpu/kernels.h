// Every kernel by name, behind one interface that takes the arrays of one stream.
//
// A kernel is a class with two members. Its call takes its operands as `In` spans and then its
// results as `Out` spans, in the order of its Python twin. Its static `fits` takes their sizes, and
// says whether the call is safe with those. One object serves one thread for one batch.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "bayes.h"
#include "bayes_derivatives.h"
#include "censored.h"
#include "draws.h"
#include "fixed_share.h"
#include "grenander.h"
#include "grenander_step.h"
#include "online_grenander.h"
#include "pooling.h"
#include "ranks.h"
#include "recursion.h"
#include "running.h"
#include "sample_fit.h"
#include "search.h"
#include "soundness.h"
#include "spline.h"

namespace jaxmono {

// The type of an array's items, as NumPy gives it: a kind, such as 'f', and a width in bytes.
struct Type {
  char kind;
  int bytes;

  bool operator!=(Type other) const { return kind != other.kind || bytes != other.bytes; }
  std::string name() const { return kind + std::to_string(bytes); }

  template <class T> static constexpr Type of() {
    const char integer = std::is_same_v<T, bool> ? 'b' : std::is_signed_v<T> ? 'i' : 'u';
    return {std::is_floating_point_v<T> ? 'f' : integer, sizeof(T)};
  }
};

// One stream's part of an operand or a result.
struct Array {
  char* data;
  Index size;  // in items
  Type type;
};

// No kernel takes more operands and results than this.
constexpr std::size_t kMostArrays = 16;

class Kernel {
 public:
  virtual ~Kernel() = default;
  virtual void run(const Array* arrays) = 0;
};

// What can be done with a kernel before there is an object of it.
struct KernelKind {
  // Why these arrays do not suit it, or an empty text if they do.
  std::string (*fault)(const std::vector<Array>& arrays, std::size_t operands);
  std::unique_ptr<Kernel> (*make)();
};

template <class Body, class Call = decltype(&Body::operator())> class KernelOf;

template <class Body, class... Items> class KernelOf<Body, void (Body::*)(Span<Items>...)> final
    : public Kernel {
 public:
  static KernelKind kind() {
    // Not `make_unique`, which would zero the arrays that a kernel holds.
    return {fault, [] { return std::unique_ptr<Kernel>(new KernelOf); }};
  }

  void run(const Array* arrays) override { run(arrays, std::index_sequence_for<Items...>{}); }

 private:
  static constexpr std::size_t kArrays = sizeof...(Items);
  static_assert(kArrays <= kMostArrays);
  static constexpr std::size_t kOperands = (std::is_const_v<Items> + ...);

  static std::string fault(const std::vector<Array>& arrays, std::size_t operands) {
    using std::to_string;
    if (operands != kOperands || arrays.size() != kArrays) {
      return "takes " + to_string(kOperands) + " operands and " + to_string(kArrays - kOperands) +
             " results, not " + to_string(operands) + " and " + to_string(arrays.size() - operands);
    }
    constexpr Type types[] = {Type::of<std::remove_const_t<Items>>()...};
    Sizes<kArrays> sizes;
    for (std::size_t i = 0; i < kArrays; ++i) {
      if (arrays[i].type != types[i]) {
        return "takes " + types[i].name() + " as array " + to_string(i) + ", not " +
               arrays[i].type.name();
      }
      sizes[i] = arrays[i].size;
    }
    if (Body::fits(sizes)) return {};
    std::string text = "cannot take arrays of these sizes:";
    for (const Index size : sizes) text += " " + to_string(size);
    return text;
  }

  template <std::size_t... I> void run(const Array* arrays, std::index_sequence<I...>) {
    body_(Span<Items>{reinterpret_cast<Items*>(arrays[I].data), arrays[I].size}...);
  }

  Body body_;
};

// The kernel for floats of type T. Both of its members are null if there is none of that name.
template <class T> KernelKind find_kernel(std::string_view name) {
  if (name == "bayes") return KernelOf<Bayes<T>>::kind();
  if (name == "bayes_pull") return KernelOf<BayesPull<T>>::kind();
  if (name == "bayes_push") return KernelOf<BayesPush<T>>::kind();
  if (name == "censored") return KernelOf<CensoredPieces<T>>::kind();
  if (name == "draws") return KernelOf<Draws>::kind();
  if (name == "grenander") return KernelOf<Grenander<T>>::kind();
  if (name == "grenander_step") return KernelOf<GrenanderStep<T>>::kind();
  if (name == "is_calibrator") return KernelOf<IsCalibrator<T>>::kind();
  if (name == "normalised") return KernelOf<Normalised<T>>::kind();
  if (name == "online_grenander") return KernelOf<OnlineGrenander<T>>::kind();
  if (name == "pooling") return KernelOf<Pool<T>>::kind();
  if (name == "ranks") return KernelOf<CountEarlier<BitsOf<T>>>::kind();
  if (name == "recursion") return KernelOf<Recursion<T>>::kind();
  if (name == "running_max") return KernelOf<RunningMax<T>>::kind();
  if (name == "running_sum") return KernelOf<RunningSum<T>>::kind();
  if (name == "sample_fit") return KernelOf<SampleFit<T, bool>>::kind();
  if (name == "search") return KernelOf<Search<T>>::kind();
  if (name == "fixed_share") return KernelOf<FixedShare<T>>::kind();
  if (name == "sort") return KernelOf<SortPositive<T>>::kind();
  if (name == "sort_weighted") return KernelOf<SortWeighted<T>>::kind();
  if (name == "spline") return KernelOf<Spline<T>>::kind();
  if (name == "weighted_fit") return KernelOf<SampleFit<T, T>>::kind();
  return {};
}

}  // namespace jaxmono
