// CUDA's own names, for running a kernel's source on a CPU.
//
// Each lane of a warp is a fibre, and the fibres take turns only where the warp exchanges values or
// waits. So a missing `__syncwarp()` gives a wrong answer in one order of the lanes or the other,
// and defining JAXMONO_REVERSED turns that order round. Memory that a card would not have zeroed
// starts as NaN, and every index into an array is checked.
#pragma once

#include <fenv.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#define __global__
#define __launch_bounds__(...)
#define JAXMONO_REQUIRE(condition) \
  ((condition) ? void() : emulator::fail(__FILE__ ": " #condition " is false"))

struct Dimension {
  unsigned x;
};
static thread_local Dimension threadIdx, blockIdx, blockDim;

namespace emulator {

constexpr int kLanes = 32, kStackBytes = 1 << 18;
#ifdef JAXMONO_REVERSED
constexpr bool kReversed = true;
#else
constexpr bool kReversed = false;
#endif

[[noreturn]] inline void fail(const char* fault) {
  fprintf(stderr, "A CUDA kernel of jaxmono's has a fault. %s.\n", fault);
  abort();
}

#ifdef __x86_64__
// `swapcontext` makes a system call, which would be nearly all of the emulator's time.
struct Fibre {
  void* top;

  void start(char* stack, void (*body)()) {
    top = stack + kStackBytes - 16;
    *static_cast<void (**)()>(top) = body;
  }

  __attribute__((noinline)) void yield_to(Fibre& next) {
    void *from = &top, *to = next.top;
    asm volatile(
        "sub $128, %%rsp; push %%rbp; lea 1f(%%rip), %%rax; push %%rax; mov %%rsp, (%0);"
        "mov %1, %%rsp; pop %%rax; jmp *%%rax; 1: pop %%rbp; add $128, %%rsp"
        : "+D"(from), "+S"(to)
        :
        : "rax", "rbx", "rcx", "rdx", "r8", "r9", "r10", "r11", "r12", "r13", "r14", "r15", "cc",
          "memory", "xmm0", "xmm1", "xmm2", "xmm3", "xmm4", "xmm5", "xmm6", "xmm7", "xmm8", "xmm9",
          "xmm10", "xmm11", "xmm12", "xmm13", "xmm14", "xmm15");
  }
};
#else
struct Fibre {
  ucontext_t context;

  void start(char* stack, void (*body)()) {
    getcontext(&context);
    context.uc_stack.ss_sp = stack, context.uc_stack.ss_size = kStackBytes;
    makecontext(&context, body, 0);
  }

  void yield_to(Fibre& next) { swapcontext(&context, &next.context); }
};
#endif

enum class Meeting { kExit, kWait, kVote, kShuffle, kButterfly };

struct Warp {
  void (*kernel)(const void* call);
  const void* call;
  Fibre host, lanes[kLanes];
  Meeting meetings[kLanes];
  // A lane may offer its next word before the others have read its last, so two sets alternate.
  unsigned long long offers[2][kLanes];
  int turn;
  void* block_memory;
};
static thread_local Warp* warp;

template <class To, class From> To cast(From from) {
  To to{};
  memcpy(&to, &from, sizeof to < sizeof from ? sizeof to : sizeof from);
  return to;
}

// Offer a word, let every other lane catch up, and return all that were offered.
static const unsigned long long* meet(Meeting meeting, unsigned long long word = 0) {
  const int lane = threadIdx.x % kLanes;
  unsigned long long* offers = warp->offers[warp->turn];
  offers[lane] = word, warp->meetings[lane] = meeting;
  warp->lanes[lane].yield_to(warp->host);
  return offers;
}

static void run_lane() {
  warp->kernel(warp->call);
  meet(Meeting::kExit);
}

static void run_warp(unsigned first, char* stacks) {
  for (int lane = 0; lane < kLanes; ++lane)
    warp->lanes[lane].start(stacks + lane * kStackBytes, run_lane);
  do {
    warp->turn ^= 1;
    for (int i = 0; i < kLanes; ++i) {
      const int lane = kReversed ? kLanes - 1 - i : i;
      threadIdx.x = first + lane;
      warp->host.yield_to(warp->lanes[lane]);
    }
    for (const Meeting meeting : warp->meetings)
      if (meeting != warp->meetings[0]) fail("The lanes of a warp have parted");
  } while (warp->meetings[0] != Meeting::kExit);
}

static void launch(void (*kernel)(const void*), unsigned blocks, unsigned threads,
                   const void* call) {
  // XLA's threads flush subnormal numbers to zero, and a card keeps them.
  fenv_t environment;
  fegetenv(&environment), fesetenv(FE_DFL_ENV);
  char* stacks = static_cast<char*>(malloc(kLanes * kStackBytes));
  JAXMONO_REQUIRE(stacks && threads % kLanes == 0);
  Warp state{};
  warp = &state, state.kernel = kernel, state.call = call, blockDim.x = threads;
  for (unsigned block = 0; block < blocks; ++block) {
    blockIdx.x = kReversed ? blocks - 1 - block : block;
    for (unsigned first = 0; first < threads; first += kLanes)
      run_warp(kReversed ? threads - kLanes - first : first, stacks);
    free(state.block_memory), state.block_memory = nullptr;
  }
  warp = nullptr;
  free(stacks);
  fesetenv(&environment);
}

template <class T> static T& block_memory() {
  if (!warp->block_memory) warp->block_memory = memset(malloc(sizeof(T)), 0xff, sizeof(T));
  return *static_cast<T*>(warp->block_memory);
}

}  // namespace emulator

static inline void __syncwarp() { emulator::meet(emulator::Meeting::kWait); }

static inline unsigned __ballot_sync(unsigned, bool vote) {
  const auto* votes = emulator::meet(emulator::Meeting::kVote, vote);
  unsigned bits = 0;
  for (int lane = 0; lane < emulator::kLanes; ++lane) bits |= unsigned(votes[lane]) << lane;
  return bits;
}

template <class T> static T __shfl_sync(unsigned, T value, int lane, int width) {
  using namespace emulator;
  const int source = (threadIdx.x % kLanes & -width) + (lane & (width - 1));
  return cast<T>(meet(Meeting::kShuffle, cast<unsigned long long>(value))[source]);
}

template <class T> static T __shfl_xor_sync(unsigned, T value, int gap) {
  using namespace emulator;
  const int source = threadIdx.x % kLanes ^ gap;
  return cast<T>(meet(Meeting::kButterfly, cast<unsigned long long>(value))[source]);
}

inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline int __ffs(unsigned bits) { return __builtin_ffs(bits); }
inline int __clz(unsigned bits) { return bits ? __builtin_clz(bits) : 32; }

inline unsigned __funnelshift_lc(unsigned low, unsigned high, unsigned by) {
  return (1ull * high << 32 | low) << (by < 32 ? by : 32) >> 32;
}

inline int __float_as_int(float value) { return emulator::cast<int>(value); }
inline float __int_as_float(int bits) { return emulator::cast<float>(bits); }
inline int __double2hiint(double value) { return emulator::cast<long long>(value) >> 32; }
inline int __double2loint(double value) { return int(emulator::cast<long long>(value)); }

inline double __hiloint2double(int high, int low) {
  return emulator::cast<double>(1ull * unsigned(high) << 32 | unsigned(low));
}

// As on a card, the least and the greatest of a number and NaN are that number.
template <class T> T min(T a, T b) { return b < a || a != a ? b : a; }
template <class T> T max(T a, T b) { return b > a || a != a ? b : a; }
