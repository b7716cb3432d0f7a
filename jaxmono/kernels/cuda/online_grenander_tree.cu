// Online Grenander on a long stream: a thread scores each step, by that step's version of the tree.

#include "versions.h"

extern "C" __global__ void score_by_tree(const Call call) {
  const auto [stream, step, idle] = Thread(call);
  if (idle) return;
  const Bounds bounds = bounds_of(call, stream);
  Real log_f = 0;
  if ((step >= call.start[stream][0] && step < call.stop[stream][0]) || !bounds.sound())
    log_f = hull_at(call, stream, step).log_score(bounds, magnified(call.x[stream][step]));
  call.log_f[stream][step] = log_f;
}
