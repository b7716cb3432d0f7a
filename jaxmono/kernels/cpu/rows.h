// What the scans of weights share: a table of log-scores, and log-weights in two parts.
#pragma once

#include "logarithms.h"

namespace jaxmono {

// Copy logs, and give the members that pad them to whole vectors the log of 0. Memory up to
// `readable` may be read.
template <class T, class Stored>
void copy_padded(In<T> logs, const T* readable, Stored* copy, Index size) {
  if (readable - logs.data < size) {
    std::fill(std::copy(logs.begin(), logs.end(), copy), copy + size, -kInfinity<Stored>);
    return;
  }
  // Whole vectors, since a vector load cannot follow on the heels of scalar stores.
  for (Index i = 0; i < size; i += kLanes<Stored>) {
    const auto real = lane_numbers<Stored>() < Stored(logs.size - i);
    store(copy + i, real ? load_as<Stored>(&logs[i]) : splat(-kInfinity<Stored>));
  }
}

// Rows in the form that a kernel works on. Each is made when it is first needed, and then
// serves every stream of the batch that has the same table.
template <class T, class Stored> class Rows {
 public:
  // A row's logs are padded to `size`, and a prepared row has `stride` entries.
  void open(In<T> table, Index members, Index size, Index stride) {
    if (table.data == table_.data) return;
    table_ = table, members_ = members, size_ = size, stride_ = stride,
    count_ = table.size / members;
    ready_.filled(count_, false);
    prepared_.reserve(count_ * stride);
  }

  Index count() const { return count_; }
  Stored* operator[](Index row) const { return &prepared_[row * stride_]; }

  // The row that an index names. It begins as the padded logs, which `prepare` then works on.
  template <class Prepare> Index at(int index, Prepare prepare) {
    const Index row = std::clamp<Index>(index, 0, count_ - 1);
    if (!ready_[row]) {
      ready_[row] = true;
      copy_padded(In<T>{&table_[row * members_], members_}, table_.end(), (*this)[row], size_);
      prepare((*this)[row]);
    }
    return row;
  }

 private:
  In<T> table_{nullptr, 0};
  Index members_ = 0, size_ = 0, stride_ = 0, count_ = 0;
  Scratch<bool> ready_;
  Scratch<Stored> prepared_;
};

// The greatest of some whole vectors of logs, or NaN if any is NaN or plus infinity.
template <class T> T peak_of(const T* logs, Index size) {
  Vector<T> peak = splat(-kInfinity<T>);
  auto sound = peak == peak;
  for (Index i = 0; i < size; i += kLanes<T>) {
    peak = greater(load(logs + i), peak);
    sound &= load(logs + i) < kInfinity<T>;
  }
  return true_lanes(~sound) ? kNaN<T> : greatest_of(peak);
}

// Log-weights in doubles, whatever the precision of the stream.
struct LogWeights {
  using Sums = LongSum<Vector<double>>;

  Index size = 0;  // with padding
  Scratch<double> head, rest;

  Sums at(Index i) const { return {load(&head[i]), load(&rest[i])}; }
  void set(Index i, Sums sums) { store(&head[i], sums.head), store(&rest[i], sums.rest); }
  double peak() const { return peak_of(head.data(), size); }

  template <class T> void read(In<T> heads, In<T> rests, Index padded) {
    size = padded;
    copy_padded(heads, heads.end(), head.reserve(size), size);
    std::copy(rests.begin(), rests.end(), rest.filled(size, 0));
  }

  template <class T> void write(Out<T> heads, Out<T> rests) const {
    const double *high = head.data(), *low = rest.data();
    std::copy_n(high, heads.size, heads.data);
    for (Index i = 0; i < heads.size; ++i) {
      const T dropped = T((high[i] - heads[i]) + low[i]);
      rests[i] = heads[i] > -kInfinity<T> ? dropped : 0;
    }
  }
};

}  // namespace jaxmono
