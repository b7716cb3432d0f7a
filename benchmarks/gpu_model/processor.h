// One processor of an H100, which runs the statements that machine_code.py writes and counts them.
//
// A warp's 32 lanes run together until a branch parts them. The parts then run in turn, until the
// compiler's barrier joins them again, so a loop takes the iterations of its slowest lane.

#include <algorithm>
#include <cfenv>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <functional>
#include <limits>
#include <vector>

using u32 = uint32_t;
using i32 = int32_t;
using u64 = uint64_t;
using i64 = int64_t;
using u128 = unsigned __int128;
using std::abs, std::ceil, std::exp2, std::fabs, std::floor, std::fma, std::log2, std::rint,
    std::sqrt, std::trunc;

// Latencies in cycles. Those of memory are from Luo and others, "Benchmarking and Dissecting the
// Nvidia Hopper GPU Architecture via Microbenchmarking" (2024). The last is an assumption.
constexpr u64 SHARED_WAIT = 29, L1_WAIT = 41, L2_WAIT = 262, MEMORY_WAIT = 479, OTHER_WAIT = 25;
constexpr u64 SECTOR = 32, L1_SECTORS = 256 * 1024 / SECTOR, L2_SECTORS = (50 << 20) / SECTOR;
constexpr u64 PROCESSORS = 132;
// The high half of an address in a thread's own stack, and in a block's own memory.
constexpr u32 LOCAL = 0xffff0000, SHARED = 0xfffe0000;

// What instructions compete for, and the cycles of a processor that each use takes.
enum Unit { issue, logic, multiplier, doubles, special, l1_line, l2_sector, none };
constexpr double CYCLES[] = {0.25, 0.5, 0.5, 0.5, 2, 1, 1.5};

template <class To, class From> To as(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

template <class T> T min(T a, T b) { return a < b ? a : b; }

template <class T> T max(T a, T b) { return a < b ? b : a; }

// Keeps the compiler from moving arithmetic across a change of rounding.
template <class T> T held(T value) {
  asm volatile("" : "+m"(value));
  return value;
}

template <class F> auto rounded(int way, F compute) {
  std::fesetround(way);
  auto value = held(compute());
  std::fesetround(FE_TONEAREST);
  return value;
}

template <class T> T saturated(long double x) {
  using Range = std::numeric_limits<T>;
  return x != x ? 0 : T(min<long double>(max<long double>(x, Range::min()), Range::max()));
}

inline float flushed(float x) { return fabs(x) < 0x1p-126f ? x * 0 : x; }
inline u64 joined(u32 low, u32 high) { return u64(high) << 32 | low; }

inline u32 reversed(u32 bits) {
  u32 value = 0;
  for (int i = 0; i < 32; ++i) value |= (bits >> i & 1) << (31 - i);
  return value;
}

inline u32 by_table(u32 a, u32 b, u32 c, int table) {
  u32 value = 0;
  for (int i = 0; i < 8; ++i)
    if (table >> i & 1) value |= (i & 4 ? a : ~a) & (i & 2 ? b : ~b) & (i & 1 ? c : ~c);
  return value;
}

inline u32 permuted(u64 bytes, u32 choices) {
  u32 value = 0;
  for (int i = 0; i < 4; ++i, choices >>= 4) {
    int8_t byte = bytes >> 8 * (choices & 7);
    value |= u32(uint8_t(choices & 8 ? byte >> 7 : byte)) << 8 * i;
  }
  return value;
}

// Whether a quotient needs the long routine, since it or an operand is near the end of the range.
inline bool divides_slowly(float top, float bottom) {
  int a = (as<u32>(top) >> 23 & 255) - 127, b = (as<u32>(bottom) >> 23 & 255) - 127;
  return a <= -103 || a >= 128 || b <= -126 || b >= 125 || a - b >= 127 || a - b <= -125;
}

static char constants[8192];
static std::vector<char> shared_memory(49 * 1024);

template <class T> T constant(u32 place) {
  T value;
  std::memcpy(&value, constants + place, sizeof value);
  return value;
}

struct Lane {
  u32 registers[324] = {};  // its own, then the uniform ones, then zeros
  bool P[7] = {}, UP[7] = {};
  u32 thread, block;
  u32 offer;    // to the other lanes
  u64 address;  // of its last load, store or jump
  std::vector<char> stack;

  u32 word(int place) { return registers[place]; }
  u64 pair(int place) { return joined(registers[place], registers[place + 1]); }

  template <class T> void set(int place, T value) {
    std::memcpy(registers + place, &value, sizeof value);
  }

  u32 flags() {
    u32 bits = 0;
    for (int i = 0; i < 7; ++i) bits |= P[i] << i;
    return bits;
  }

  void set_flags(u32 bits, u32 chosen) {
    for (int i = 0; i < 7; ++i) P[i] = chosen >> i & 1 ? bits >> i & 1 : P[i];
  }

  char* memory(u64 at) {
    address = at;
    if (at >> 32 == SHARED) return &shared_memory.at(u32(at));
    return at >> 32 == LOCAL ? &stack.at(u32(at)) : reinterpret_cast<char*>(at);
  }

  void load(int place, u64 at, int bytes) {
    registers[place] = 0;
    std::memcpy(registers + place, memory(at), bytes);
  }

  void store(int place, u64 at, int bytes) { std::memcpy(memory(at), registers + place, bytes); }
};

// The lane that a shuffle reads. Bits 8 to 12 of `clamp` mark those that its group has in common.
inline u32 source_lane(const Lane& t, bool butterfly, u32 lane, u32 clamp) {
  const u32 own = t.thread % 32, common = clamp >> 8 & 31;
  return (butterfly ? own ^ lane : (own & common) | (lane & ~common)) & 31;
}

template <class Join> u32 folded(const Lane* all, Join join) {
  u32 value = all[0].offer;
  for (int i = 1; i < 32; ++i) value = join(value, all[i].offer);
  return value;
}

enum Kind { other, load, store, BRA, CALL, RET, EXIT, BSSY, BSYNC, BREAK, WARPSYNC };

struct Step {
  bool (*run)(Lane&);  // up to the next such step. It says whether its last instruction acted.
  void (*read)(Lane&, const Lane*);  // the second half of an exchange among the lanes
  Kind kind;
  Unit unit;
  int detail;  // the bytes that it moves, or the number of its barrier
  u32 control;
};
extern const Step PROGRAM[];

struct Tally {
  double warps, instructions, cycles, slowest, read, written, busy[none];
};

// How a warp's neighbours crowd the caches.
struct Crowd {
  double resident;  // warps on a processor
  double sharing;   // warps that work on one stream
  u64 tables[32];   // the two ends of each array that all streams share
};

// Both caches let the oldest sector go first. Warps run here one after another, so a sector that
// enters stands for those that the other warps bring in meanwhile. Shared tables stay in L2.
class Caches {
  struct Entry {
    u64 sector = 0, used = 0;
    double entered_l1 = 0, entered_l2 = 0, entered_tables = 0;
  };
  std::vector<Entry> entries = std::vector<Entry>(1 << 21);
  u64 lines[1024] = {}, uses = 0;
  double l1 = L1_SECTORS, l2 = L2_SECTORS, tables = 0;
  const Crowd& crowd;
  Tally& tally;

  bool in_table(u64 address) {
    for (const u64* ends = crowd.tables; ends[0]; ends += 2)
      if (ends[0] <= address && address < ends[1]) return true;
    return false;
  }

  u64 touch(u64 address, bool local, bool writes) {
    u64 sector = address / SECTOR, line = sector / 4;
    Entry& entry = entries[(sector + (sector >> 21) * 0x9e3779b1) % entries.size()];
    if (entry.sector != sector) entry = {sector};
    if (entry.used == uses) return 0;
    entry.used = uses;
    u64& last = lines[line * 0x9e3779b97f4a7c15 >> 54];
    tally.busy[l1_line] += last != (line ^ uses << 32);
    last = line ^ uses << 32;
    if (l1 - entry.entered_l1 < L1_SECTORS && (local || !writes)) return L1_WAIT;
    bool shared = in_table(address);
    // One reading of a table serves every warp on the processor, unless the tables are so large
    // that they push each other out.
    const bool crowded = entry.entered_tables && tables - entry.entered_tables >= L1_SECTORS;
    tally.busy[l2_sector] += shared && !crowded ? 1 / crowd.resident : 1;
    if (shared && (crowded || !entry.entered_tables)) entry.entered_tables = ++tables;
    entry.entered_l1 = l1 += shared ? 1 : crowd.resident;
    if (shared || l2 - entry.entered_l2 < L2_SECTORS) return L2_WAIT;
    entry.entered_l2 = l2 += max(1., crowd.resident * PROCESSORS / (local ? 1 : crowd.sharing));
    // Whatever leaves a stack's cache was once written.
    tally.read += SECTOR * !writes, tally.written += SECTOR * (writes || local);
    return MEMORY_WAIT;
  }

 public:
  Caches(const Crowd& crowd, Tally& tally) : crowd(crowd), tally(tally) {}

  // A block's own memory has 32 banks, each of which delivers one word in a cycle.
  u64 access_shared(const Step& step, Lane* lanes, u32 active) {
    std::vector<u64> words;
    u64 banks[32] = {}, cycles = 0;
    for (u32 rest = active; rest; rest &= rest - 1) {
      for (int i = 0; i < max(1, step.detail / 4); ++i) {
        const u64 word = lanes[__builtin_ctz(rest)].address / 4 + i;
        if (std::find(words.begin(), words.end(), word) != words.end()) continue;
        words.push_back(word), cycles = max(cycles, ++banks[word % 32]);
      }
    }
    tally.busy[l1_line] += cycles;
    return SHARED_WAIT + cycles;
  }

  // The cycles until a load's last lane has its data.
  u64 access(const Step& step, Lane* lanes, u32 active, u64 warp) {
    if (active && lanes[__builtin_ctz(active)].address >> 32 == SHARED)
      return access_shared(step, lanes, active);
    u64 wait = 0, before = tally.busy[l1_line];
    ++uses;
    for (u32 rest = active; rest; rest &= rest - 1) {
      u64 lane = __builtin_ctz(rest), at = lanes[lane].address;
      bool local = at >> 32 == LOCAL;
      // The lanes' stacks are interleaved, a word at a time.
      u64 first = local ? (1ull << 60) + (warp << 21) + u32(at) * 32 + lane * 4 : at;
      for (int word = 0; word < (local ? max(1, step.detail / 4) : 1); ++word)
        wait = max(wait, touch(first + 128 * word, local, step.kind == store));
    }
    // A line delivers 128 bytes in a cycle, even where lanes read the same ones.
    tally.busy[l1_line] = max<double>(tally.busy[l1_line], before + (active ? step.detail / 4 : 0));
    return wait + (tally.busy[l1_line] - before);
  }
};

class Warp {
  struct Group {
    u32 lanes;
    u64 place;
  };
  struct Barrier {
    u32 expected = 0;
    Group waiting = {};
  } barriers[16];
  u32 alive = ~0u, synchronising = 0;
  std::vector<Group> groups = {{~0u, 0}};
  u64 clock = 0, ready[8] = {};
  Tally& tally;

  // The compiler says how long each instruction stalls, and which slow results it waits for.
  void count(const Step& step, u64 latency) {
    for (int i = 0; i < 6; ++i)
      if (step.control >> (11 + i) & 1) clock = max(clock, ready[i]);
    u64 &result = ready[step.control >> 5 & 7], &operands = ready[step.control >> 8 & 7];
    result = max(result, clock + latency), operands = max(operands, clock + OTHER_WAIT / 2);
    clock += max<u32>(1, step.control & 15);
    tally.instructions += 1, tally.busy[issue] += 1;
    if (step.unit != none) tally.busy[step.unit] += 1;
  }

  void go_on(const Step& step, Group next, u32 acted, Lane* lanes) {
    bool leaves = step.kind >= BRA && step.kind != BSSY && step.kind != BREAK;
    if (u32 rest = next.lanes & ~(leaves ? acted : 0)) groups.push_back({rest, next.place});
    if (!acted || step.kind < BRA) return;
    if (step.kind <= RET) groups.push_back({acted, lanes[__builtin_ctz(acted)].address});
    if (step.kind == EXIT) alive &= ~acted;
    if (step.kind == WARPSYNC && (synchronising |= acted) == alive)
      groups.push_back({alive, next.place}), synchronising = 0;
    for (int i = 0; i < 16; ++i) {
      auto& [expected, waiting] = barriers[i];
      if (step.kind == BSSY && step.detail == i) expected = acted;
      if (step.kind == BSYNC && step.detail == i) waiting = {waiting.lanes | acted, next.place};
      if (step.kind == EXIT || (step.kind == BREAK && step.detail == i)) expected &= ~acted;
      if (waiting.lanes && !(expected & ~waiting.lanes)) groups.push_back(waiting), waiting = {};
    }
  }

 public:
  explicit Warp(Tally& tally) : tally(tally) {}

  void run(Lane* lanes, Caches& caches, u64 warp) {
    while (!groups.empty()) {
      auto [active, place] = groups.back();
      groups.pop_back();
      u32 acted = 0;
      for (u32 rest = active; rest; rest &= rest - 1)
        acted |= u32(PROGRAM[place].run(lanes[__builtin_ctz(rest)])) << __builtin_ctz(rest);
      while (!PROGRAM[place + 1].run) count(PROGRAM[place++], OTHER_WAIT);
      const Step& last = PROGRAM[place];
      if (last.read) {
        for (int i = 0; i < 32; ++i) lanes[i].offer *= acted >> i & 1;
        for (u32 rest = acted; rest; rest &= rest - 1) last.read(lanes[__builtin_ctz(rest)], lanes);
      }
      bool moves = last.kind == load || last.kind == store;
      count(last, moves ? caches.access(last, lanes, acted, warp) : OTHER_WAIT);
      go_on(last, {active, place + 1}, acted, lanes);
    }
    tally.warps += 1, tally.cycles += clock, tally.slowest = max<double>(tally.slowest, clock);
  }
};

extern "C" void run(const char* parameters, int bytes, int threads, u32 block, u32 stack,
                    const Crowd* crowd, Tally* tally) {
  u32 blocks = (threads + block - 1) / block;
  const u32 shape[] = {block, 1, 1, blocks, 1, 1, 0, 0, 0, LOCAL, stack};
  std::memcpy(constants, shape, sizeof shape);
  std::memcpy(constants + 0x210, parameters, bytes);
  Caches caches(*crowd, *tally);
  Lane lanes[32];
  for (int first = 0; first < threads; first += 32) {
    for (int i = 0; i < 32; ++i) {
      lanes[i].thread = (first + i) % block, lanes[i].block = (first + i) / block;
      lanes[i].stack.resize(stack);
    }
    Warp(*tally).run(lanes, caches, first / 32);
  }
  for (int unit = 0; unit < none; ++unit) tally->busy[unit] *= CYCLES[unit];
}
