// The XLA handlers that launch every CUDA kernel: on a card, or on a CPU for the emulator.
//
// They need no part of CUDA to build, since they open the driver when they first run. `calls.py`
// writes their attributes. The first operands are only markers, which steer XLA's sharding.

#include <dlfcn.h>

#include <cstring>
#include <map>
#include <mutex>
#include <string>
#include <tuple>
#include <vector>

#include "xla/ffi/api/ffi.h"

#ifndef JAXMONO_DRIVER  // which a test sets to its mock
#define JAXMONO_DRIVER "libcuda.so.1"
#endif

namespace jaxmono {
namespace {

namespace ffi = xla::ffi;
using Index = std::int64_t;
using Numbers = ffi::Span<const Index>;
using Text = std::string_view;

// What a call launches, whatever the platform.
struct Plan {
  Text digest;       // of the kernels' source
  Text kernels;      // the name of each launch's kernel, and a space after it
  Numbers launches;  // for each: its threads for a stream, its threads in a block, and its number
  Numbers sizes;     // the items that one stream has in each array
  Numbers strides;   // the same, or 0 for an array that the streams share
  Index markers;
};

// A kernel's one parameter, which is a `Call` as `device.h` describes it.
struct Call {
  static constexpr std::size_t kMostArrays = 24;

  Index streams;
  int threads, number;
  struct {
    void* data;
    Index stride, size;
  } arrays[kMostArrays];
};

}  // namespace
}  // namespace jaxmono

XLA_FFI_REGISTER_STRUCT_ATTR_DECODING(jaxmono::Plan,
                                      xla::ffi::StructMember<jaxmono::Text>("digest"),
                                      xla::ffi::StructMember<jaxmono::Text>("kernels"),
                                      xla::ffi::StructMember<jaxmono::Numbers>("launches"),
                                      xla::ffi::StructMember<jaxmono::Numbers>("sizes"),
                                      xla::ffi::StructMember<jaxmono::Numbers>("strides"),
                                      xla::ffi::StructMember<jaxmono::Index>("markers"));

namespace jaxmono {
namespace {

ffi::Error failure(const std::string& cause) {
  return ffi::Error::Internal("jaxmono could not launch a CUDA kernel: " + cause + ".");
}

// Call `visit(name, launch)` on each launch in turn, until one fails.
template <class Visit> ffi::Error for_each_launch(const Plan& plan, Visit visit) {
  Text names = plan.kernels;
  for (std::size_t i = 0; i + 2 < plan.launches.size(); i += 3) {
    const Text name = names.substr(0, names.find(' '));
    if (ffi::Error error = visit(name, &plan.launches[i]); error.failure()) return error;
    names.remove_prefix(std::min(name.size() + 1, names.size()));
  }
  return ffi::Error::Success();
}

// Check a call's buffers, and have `start(name, blocks, threads, call)` make each of its launches.
template <class Start> ffi::Error launch_all(const Plan& plan, ffi::RemainingArgs operands,
                                             ffi::RemainingRets results, Start start) {
  std::vector<ffi::AnyBuffer> buffers;
  for (std::size_t i = plan.markers; i < operands.size(); ++i)
    buffers.push_back(*operands.get<ffi::AnyBuffer>(i));
  for (std::size_t i = 0; i < results.size(); ++i)
    buffers.push_back(**results.get<ffi::AnyBuffer>(i));
  const std::size_t count = buffers.size();
  if (results.empty() || count > Call::kMostArrays || count != plan.sizes.size() ||
      count != plan.strides.size() || plan.sizes.back() < 1) {
    return failure("it was given the wrong number of arrays");
  }
  // XLA divides a batch among devices after JAX has lowered it, so only the buffers know its size.
  Call call{};
  call.streams = Index(buffers.back().element_count()) / plan.sizes.back();
  if (call.streams == 0) return ffi::Error::Success();
  for (std::size_t i = 0; i < count; ++i) {
    if (Index(buffers[i].element_count()) < (call.streams - 1) * plan.strides[i] + plan.sizes[i])
      return failure("its array " + std::to_string(i) + " is too short");
    call.arrays[i] = {buffers[i].untyped_data(), plan.strides[i], plan.sizes[i]};
  }
  return for_each_launch(plan, [&](Text name, const Index* launch) {
    const Index blocks = (call.streams * launch[0] - 1) / launch[1] + 1;
    if (blocks > INT32_MAX) return failure("the batch has too many streams");
    call.threads = int(launch[0]), call.number = int(launch[2]);
    return start(name, unsigned(blocks), unsigned(launch[1]), call);
  });
}

// The kernels that are ready to launch, by their context, their source's digest and their name.
// None is ever unloaded, since that would spoil any graph that XLA is capturing at the time.
class Loaded {
 public:
  static void* find(void* context, Text digest, Text name) {
    const std::lock_guard lock(mutex_);
    const auto found = kernels_.find(std::tuple(context, digest, name));
    return found == kernels_.end() ? nullptr : found->second;
  }

  static void add(void* context, Text digest, Text name, void* kernel) {
    const std::lock_guard lock(mutex_);
    kernels_[{context, std::string(digest), std::string(name)}] = kernel;
  }

 private:
  using Kernels = std::map<std::tuple<void*, std::string, std::string>, void*, std::less<>>;
  static inline std::mutex mutex_;
  static inline Kernels& kernels_ = *new Kernels;
};

// One of the driver's functions, each of which returns 0 if it succeeds.
template <class... Types> class DriverFunction {
 public:
  explicit DriverFunction(const char* name) : name_(name) {
    void* driver = dlopen(JAXMONO_DRIVER, RTLD_NOW);
    function_ = reinterpret_cast<int (*)(Types...)>(driver ? dlsym(driver, name) : nullptr);
  }

  ffi::Error operator()(Types... values) const {
    if (!function_) return failure("no driver with " + name_ + " was found");
    const int code = function_(values...);
    return code ? failure(name_ + " gave error " + std::to_string(code)) : ffi::Error::Success();
  }

 private:
  std::string name_;
  int (*function_)(Types...);
};

struct Driver {
  // XLA has made its context current. `cuStreamGetCtx` would fail while a graph is captured.
  DriverFunction<void**> context{"cuCtxGetCurrent"};
  DriverFunction<void**, const void*> load{"cuModuleLoadData"};
  DriverFunction<void**, void*, const char*> function{"cuModuleGetFunction"};
  DriverFunction<void*, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, void*,
                 void**, void**>
      launch{"cuLaunchKernel"};
};

const Driver& driver() {
  static const Driver& opened = *new Driver;
  return opened;
}

// There is a cubin for each kind of local card, and the driver refuses all but this card's.
ffi::Error load_module(Text cubins, Numbers lengths, void** module) {
  ffi::Error error = failure("it has no machine code");
  for (const Index length : lengths) {
    // The copy is aligned, and outlasts the program, as a driver that loads lazily may need.
    const auto* cubin = new std::string(cubins.substr(0, length));
    if (error = driver().load(module, cubin->data()); error.success()) break;
    cubins.remove_prefix(cubin->size());
    delete cubin;
  }
  return error;
}

// Loading waits for the card, so beside a collective it could deadlock. XLA initializes every call
// before it runs any, which is the time to load. No lock is held meanwhile.
ffi::Error initialize(Plan plan, Text cubins, Numbers lengths, ffi::RemainingArgs,
                      ffi::RemainingRets) {
  void *context = nullptr, *module = nullptr;
  if (ffi::Error error = driver().context(&context); error.failure()) return error;
  return for_each_launch(plan, [&](Text name, const Index*) {
    if (Loaded::find(context, plan.digest, name)) return ffi::Error::Success();
    void* kernel = nullptr;
    ffi::Error error = module ? ffi::Error::Success() : load_module(cubins, lengths, &module);
    if (error.success()) error = driver().function(&kernel, module, std::string(name).c_str());
    if (error.success()) Loaded::add(context, plan.digest, name, kernel);
    return error;
  });
}

ffi::Error execute(Plan plan, Text cubins, Numbers lengths, ffi::RemainingArgs operands,
                   ffi::RemainingRets results, void* stream) {
  // This finds nothing to load, unless XLA has skipped that stage.
  ffi::Error error = initialize(plan, cubins, lengths, operands, results);
  void* context = nullptr;
  if (error.success()) error = driver().context(&context);
  if (error.failure()) return error;
  const auto start = [&](Text name, unsigned blocks, unsigned threads, Call& call) {
    void *kernel = Loaded::find(context, plan.digest, name), *parameters[] = {&call};
    return driver().launch(kernel, blocks, 1, 1, threads, 1, 1, 0, stream, parameters, nullptr);
  };
  return launch_all(plan, operands, results, start);
}

ffi::Error emulate(Plan plan, ffi::RemainingArgs operands, ffi::RemainingRets results) {
  // A card leaves results as it found them, so here they start as NaN.
  for (std::size_t i = 0; i < results.size(); ++i) {
    const ffi::AnyBuffer result = **results.get<ffi::AnyBuffer>(i);
    std::memset(result.untyped_data(), 0xff, result.size_bytes());
  }
  const auto start = [&](Text name, unsigned blocks, unsigned threads, Call& call) {
    void* kernel = Loaded::find(nullptr, plan.digest, name);
    if (!kernel) return failure("this process has not compiled " + std::string(name));
    reinterpret_cast<void (*)(unsigned, unsigned, const Call*)>(kernel)(blocks, threads, &call);
    return ffi::Error::Success();
  };
  return launch_all(plan, operands, results, start);
}

template <class Binding> auto for_a_card(Binding&& binding) {
  return std::move(binding)
      .template Attr<Plan>("plan")
      .template Attr<Text>("cubins")
      .template Attr<Numbers>("lengths")
      .RemainingArgs()
      .RemainingRets();
}

}  // namespace
}  // namespace jaxmono

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxmono_initialize, jaxmono::initialize,
                              jaxmono::for_a_card(xla::ffi::Ffi::BindInitialize()),
                              {xla::ffi::Traits::kCmdBufferCompatible});

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    jaxmono_execute, jaxmono::execute,
    jaxmono::for_a_card(xla::ffi::Ffi::Bind()).Ctx<xla::ffi::PlatformStream<void*>>(),
    {xla::ffi::Traits::kCmdBufferCompatible});

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    jaxmono_emulate, jaxmono::emulate,
    xla::ffi::Ffi::Bind().Attr<jaxmono::Plan>("plan").RemainingArgs().RemainingRets());

// Name the function that `emulate` is to call in place of a kernel.
extern "C" void jaxmono_stand_in(const char* digest, const char* name, void* function) {
  jaxmono::Loaded::add(nullptr, digest, name, function);
}

#pragma GCC visibility pop
