// The library's entry points: one XLA handler, which runs a named kernel on a batch of streams.
//
// The first operands are only markers, whose shape is the batch's and then 1. `batch.h` says how
// the other arrays are laid out.

#include "batch.h"
#include "xla/ffi/api/ffi.h"

namespace jaxmono {
namespace {

namespace ffi = xla::ffi;

Buffer as_buffer(const ffi::AnyBuffer& buffer) {
  using ffi::DataType;
  const DataType type = buffer.element_type();
  const char kind = type == DataType::F32 || type == DataType::F64   ? 'f'
                    : type == DataType::U32 || type == DataType::U64 ? 'u'
                    : type == DataType::S32                          ? 'i'
                    : type == DataType::PRED                         ? 'b'
                                                                     : '?';
  return {static_cast<char*>(buffer.untyped_data()),
          {kind, int(ffi::ByteWidth(type))},
          {buffer.dimensions().begin(), Index(buffer.dimensions().size())}};
}

ffi::Error run(ffi::ThreadPool pool, std::string_view name, Index markers,
               ffi::RemainingArgs operands, ffi::RemainingRets results) {
  std::vector<Buffer> buffers;
  buffers.reserve(operands.size() + results.size());
  for (std::size_t i = 0; i < operands.size(); ++i)
    buffers.push_back(as_buffer(*operands.get<ffi::AnyBuffer>(i)));
  for (std::size_t i = 0; i < results.size(); ++i)
    buffers.push_back(as_buffer(**results.get<ffi::AnyBuffer>(i)));
  if (markers < 1 || markers > Index(operands.size()) || buffers[0].shape.size == 0)
    return ffi::Error::InvalidArgument("jaxmono's kernels need a marker with the batch's shape.");
  const In<Index> shape{buffers[0].shape.data, buffers[0].shape.size - 1};
  buffers.erase(buffers.begin(), buffers.begin() + markers);

  // A thread of the pool may come to the batch long after this call has returned.
  const auto batch =
      std::make_shared<Batch>(name, shape, std::move(buffers), operands.size() - markers);
  if (!batch->fault().empty()) return ffi::Error::InvalidArgument(batch->fault());
  const auto wake = [&](Index helpers) {
    for (Index i = std::min(helpers, pool.num_threads() - 1); i > 0; --i)
      pool.Schedule([batch] { batch->help(); });
  };
  if (batch->run(wake)) return ffi::Error::Success();
  return {ffi::ErrorCode::kResourceExhausted, "jaxmono ran out of memory. Pass less data at once."};
}

}  // namespace
}  // namespace jaxmono

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxmono_run, jaxmono::run,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .Attr<std::string_view>("kernel")
                                  .Attr<std::int64_t>("markers")
                                  .RemainingArgs()
                                  .RemainingRets());

// Whether this processor runs the build for vectors of so many bytes. Ask the portable build.
extern "C" int jaxmono_supports(int bytes) {
#ifdef __x86_64__
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
                    __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2");
  if (bytes == 32) return avx2;
  if (bytes == 64) {
    return avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
           __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
  }
#endif
  return bytes == 16;
}

#pragma GCC visibility pop
