// Isotonic regression of a short stream, by one thread that pools adjacent violators.

#include "pooled.h"

struct alignas(16) Pool {
  Block<Real> block;
  int first, end;
};

extern "C" __global__ void pool_by_stack(const Call call) {
  const auto [stream, turn, idle] = Thread(call);
  if (idle) return;
  const Span<const Real> y = call.y[stream], weights = call.weights[stream];
  // The stack has only pools of two values or more, since a single one can be read again.
  Pool stack[kMostValues / 2], top{{}, -1, -1};
  int depth = 0;
  const auto ending_at = [&](int end) {
    return chosen(top.end == end, top,
                  Pool{{y[end - 1], weight_at(weights, end - 1)}, end - 1, end});
  };
  Real last = y[0];  // the fit just before each place
  for (int place = 1; place < y.size; ++place) {
    Pool pool{{y[place], weight_at(weights, place)}, place, place + 1};
    while (last > pool.block.mean && pool.first > 0) {
      const Pool before = ending_at(pool.first);
      if (top.end == pool.first) top = stack[--depth];
      pool = {before.block.with(pool.block), before.first, pool.end};
      if (pool.first > 0) last = ending_at(pool.first).block.mean;
    }
    if (pool.first < place) stack[depth++] = top, top = pool;
    last = pool.block.mean;
  }
  for (int place = y.size - 1; place >= 0; --place) {
    if (place < top.first) top = stack[--depth];
    const bool is_pooled = place < top.end;
    call.fit[stream][place] = is_pooled ? top.block.mean : y[place];
    call.starts[stream][place] = !is_pooled || place == top.first;
  }
}
