// As much of CUDA as the kernels use, for the host.
//
// Blocks run one after another. A block of one thread is a plain call. In a larger one each thread is a
// coroutine, which runs until it has to wait. Blocks take their threads in alternating order, so a
// missing barrier changes the result.
#include <cmath>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <ucontext.h>
#include <utility>
#include <vector>

#define KERNEL static inline void
#define UNROLL
#define __device__
#define __shared__ static

static struct {
  unsigned x;
} blockIdx, threadIdx, blockDim, gridDim;

namespace emulation {
enum Outcome { DONE, WRONG_ARGUMENTS, DEADLOCK };
constexpr unsigned WARP = 32;

struct Barrier {
  unsigned arrived, passed;
};

static struct Thread {
  ucontext_t context;
  std::vector<char> stack;
  bool is_done;
  std::uint64_t shuffled;
} threads[BLOCK];

static ucontext_t scheduler;
static Barrier of_block, of_warp[BLOCK / WARP];
static bool has_advanced;
static void (*body)(void **);
static void **arguments;

static void wait(Barrier &barrier, unsigned count) {
  unsigned passed = barrier.passed;
  has_advanced = true;
  if (++barrier.arrived == count) barrier = {0, passed + 1};
  while (barrier.passed == passed) swapcontext(&threads[threadIdx.x].context, &scheduler);
}

static void thread() {
  for (;;) {
    body(arguments);
    has_advanced = threads[threadIdx.x].is_done = true;
    swapcontext(&threads[threadIdx.x].context, &scheduler);
  }
}

static void start(Thread &own) {
  own.stack.resize(1 << 16);
  getcontext(&own.context);
  own.context.uc_stack.ss_sp = own.stack.data(), own.context.uc_stack.ss_size = own.stack.size();
  makecontext(&own.context, thread, 0);
  // Otherwise the address sanitizer clears its record of the whole stack at each switch.
  own.context.uc_stack.ss_size = 0;
}

static Outcome run_block() {
  static bool is_started;
  if (!is_started) {
    for (Thread &own : threads) start(own);
    of_block = {}, std::memset(of_warp, 0, sizeof of_warp);
  }
  for (Thread &own : threads) own.is_done = false;
  for (unsigned left = BLOCK; left;) {
    has_advanced = false;
    for (unsigned turn = 0; turn < BLOCK; turn++) {
      Thread &own = threads[threadIdx.x = blockIdx.x % 2 ? BLOCK - 1 - turn : turn];
      if (!own.is_done) swapcontext(&scheduler, &own.context), left -= own.is_done;
    }
    if (!(is_started = has_advanced)) return DEADLOCK;
  }
  return DONE;
}

// As `Argument::kind` has it.
template <class T> constexpr char kind() {
  if constexpr (std::is_pointer_v<T>) return '0' + sizeof(std::remove_pointer_t<T>);
  else return std::is_same_v<T, int> ? 'i' : std::is_same_v<T, long long> ? 'l' : std::is_same_v<T, double> ? 'd' : '?';
}

template <auto kernel> struct Launch;
template <class... Parameters, void (*kernel)(Parameters...)> struct Launch<kernel> {
  template <std::size_t... K> static void call(void **given, std::index_sequence<K...>) { kernel(*static_cast<Parameters *>(given[K])...); }
  static void call(void **given) { call(given, std::index_sequence_for<Parameters...>()); }

  static Outcome run(unsigned blocks, unsigned block, void **given, const char *kinds) {
    const char own[] = {kind<Parameters>()..., 0};
    if (std::strcmp(own, kinds)) return WRONG_ARGUMENTS;
    gridDim.x = blocks, blockDim.x = block, threadIdx.x = 0, body = call, arguments = given;
    for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++)
      if (block == 1) call(given);
      else if (run_block()) return DEADLOCK;
    return DONE;
  }
};
} // namespace emulation

#define EXPORT(name) \
  extern "C" int launch_##name(unsigned blocks, unsigned block, void **given, const char *kinds) { return emulation::Launch<name>::run(blocks, block, given, kinds); }

static inline void __syncthreads() {
  if (blockDim.x > 1) emulation::wait(emulation::of_block, blockDim.x);
}

template <class T> static T __shfl_xor_sync(unsigned, T value, int step) {
  using namespace emulation;
  std::memcpy(&threads[threadIdx.x].shuffled, &value, sizeof value);
  wait(of_warp[threadIdx.x / WARP], WARP);
  std::memcpy(&value, &threads[threadIdx.x ^ step].shuffled, sizeof value);
  wait(of_warp[threadIdx.x / WARP], WARP);
  return value;
}

static inline int __clzll(long long bits) { return bits ? __builtin_clzll(bits) : 64; }

static inline long long __double_as_longlong(double value) {
  long long bits;
  std::memcpy(&bits, &value, sizeof bits);
  return bits;
}

static inline int atomicCAS(int *at, int expected, int value) {
  int seen = *at;
  if (seen == expected) *at = value;
  return seen;
}
