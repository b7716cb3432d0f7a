// A CUDA driver that only writes down its calls, and the card's handlers bound for a CPU.
//
// It has two cards, whose contexts are 1 and 2. Each takes only a cubin that begins with its digit.

#include "launch.cc"

namespace {
long context = 1, modules = 0;
std::string calls;
}  // namespace

extern "C" {

void set_context(long chosen) { context = chosen, calls.clear(); }
const char* calls_so_far() { return calls.c_str(); }

int cuCtxGetCurrent(long* current) { return *current = context, 0; }

int cuModuleLoadData(long* module, const char* cubin) {
  calls += "load " + std::string(cubin) + "\n";
  *module = ++modules;
  return cubin[0] - '0' == context ? 0 : 209;
}

int cuModuleGetFunction(std::string** function, long module, const char* name) {
  *function = new std::string(std::string(name) + "@" + std::to_string(module));
  return name == std::string("absent") ? 500 : 0;
}

int cuLaunchKernel(const std::string* function, unsigned blocks, unsigned, unsigned,
                   unsigned threads, unsigned, unsigned, unsigned, long stream, void** parameters,
                   void**) {
  const auto& call = *static_cast<const jaxmono::Call*>(parameters[0]);
  calls += *function;
  for (const long number : {stream, long(blocks), long(threads), call.streams, long(call.threads),
                            long(call.number), call.arrays[0].stride, call.arrays[1].stride}) {
    calls += " " + std::to_string(number);
  }
  calls += "\n";
  // Show that the arrays are the call's own.
  *static_cast<float*>(call.arrays[2].data) =
      *static_cast<float*>(call.arrays[0].data) + *static_cast<float*>(call.arrays[1].data);
  return 0;
}
}

namespace jaxmono {
ffi::Error on_stream_7(Plan plan, Text cubins, Numbers lengths, ffi::RemainingArgs operands,
                       ffi::RemainingRets results) {
  return execute(plan, cubins, lengths, operands, results, reinterpret_cast<void*>(7));
}
}  // namespace jaxmono

XLA_FFI_DEFINE_HANDLER_SYMBOL(mock_initialize, jaxmono::initialize,
                              jaxmono::for_a_card(xla::ffi::Ffi::Bind()));
XLA_FFI_DEFINE_HANDLER_SYMBOL(mock_execute, jaxmono::on_stream_7,
                              jaxmono::for_a_card(xla::ffi::Ffi::Bind()));
