// The members of a mixture, dealt out among `kLanes` lanes. Each lane keeps `kEach` of them in its
// registers, and its k-th is member `k * kLanes + lane`.
//
// `stepping.dealt` lays out a row of values in *packs* of 16 bytes, as [packs, lanes, pack], so
// that neighbouring lanes read neighbouring addresses.
#pragma once

constexpr int kInPack = 16 / sizeof(Real), kPacks = kEach / kInPack;
static_assert(kEach % kInPack == 0);

struct alignas(16) Pack {
  Real values[kInPack];
};

// Call `visit(k)` on each of a lane's members. Unless the loop is written out, they leave the
// registers.
template <class Visit> void for_each_member(Visit visit) {
#pragma unroll
  for (int k = 0; k < kEach; ++k) visit(k);
}

// A value for each of a lane's members.
struct Members {
  Pack packs[kPacks];

  Real& operator[](int k) { return packs[k / kInPack].values[k % kInPack]; }
  Real operator[](int k) const { return packs[k / kInPack].values[k % kInPack]; }
};

// One lane's part of some rows.
template <class Item> class Dealt {
 public:
  Dealt(Span<Item> rows, int lane) : rows_(rows.from(lane)) {}

  Members operator[](int row) const {
    const Span<Item> own = rows_.from(row * (kPacks * kLanes));
    Members values;
#pragma unroll
    for (int i = 0; i < kPacks; ++i) values.packs[i] = own[i * kLanes];
    return values;
  }

  void write(int row, const Members& values) const {
#pragma unroll
    for (int i = 0; i < kPacks; ++i) rows_[(row * kPacks + i) * kLanes] = values.packs[i];
  }

 private:
  Span<Item> rows_;
};

// The sum or the greatest of `term(k)` over all the members. The greatest passes over NaN.
template <class Term> Real sum_of_members(Term term) {
  Real sum = term(0);
  for_each_member([&](int k) { sum = k ? sum + term(k) : sum; });
  return sum_across<kLanes>(sum);
}

template <class Term> Real greatest_of_members(Term term) {
  Real greatest = term(0);
  for_each_member([&](int k) { greatest = k ? max(greatest, term(k)) : greatest; });
  return greatest_across<kLanes>(greatest);
}
