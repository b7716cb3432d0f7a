// The bits that JAX draws from a key: Threefry-2x32 with 20 rounds of the counters (0, i), with
// the two words of each result joined by exclusive or. The cipher is from Salmon, Moraes, Dror
// and Shaw, "Parallel random numbers: as easy as 1, 2, 3".
#pragma once

#include "vectors.h"

namespace jaxmono {

struct Draws {
  using Word = std::uint32_t;

  static bool fits(Sizes<2> sizes) {
    const auto [key, bits] = sizes;
    return key == 2 && bits < (Index(1) << 32);
  }

  void operator()(In<Word> key, Out<Word> bits) {
    constexpr Word rotations[] = {13, 15, 26, 6, 17, 29, 16, 24};
    const Word keys[] = {key[0], key[1], key[0] ^ key[1] ^ 0x1BD11BDA};
    // Each round waits on the last, so several vectors of counters go side by side.
    constexpr int together = 4, lanes = kLanes<Word>;
    Vector<Word> counters = lane_numbers<Word>();
    for (Index first = 0; first < bits.size; first += together * lanes) {
      Vector<Word> a[together], b[together];
      for (int i = 0; i < together; ++i, counters += lanes)
        a[i] = splat(keys[0]), b[i] = counters + keys[1];
#pragma GCC unroll 20
      for (Word round = 0; round < 20; ++round) {
        const Word turn = rotations[round % 8], group = round / 4 + 1;
        for (int i = 0; i < together; ++i) {
          a[i] += b[i];
          b[i] = (b[i] << turn | b[i] >> (32 - turn)) ^ a[i];
          if (round % 4 == 3) a[i] += keys[group % 3], b[i] += keys[(group + 1) % 3] + group;
        }
      }
      Word drawn[together * lanes];
      for (int i = 0; i < together; ++i) store(drawn + i * lanes, a[i] ^ b[i]);
      std::copy_n(drawn, std::min<Index>(together * lanes, bits.size - first), &bits[first]);
    }
  }
};

}  // namespace jaxmono
