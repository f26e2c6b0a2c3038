// Just enough of CUDA to run the kernels' own text on the host.
//
// Each thread of a block is a fibre. One runs until it reaches a barrier or ends, then the next
// does, in rising or falling order, and a warp runs on until it reaches a barrier of the block.
// A missing barrier therefore shows in at least one of the orders.
#include <algorithm>
#include <cmath>
#include <cstring>
#include <ucontext.h>
#include <utility>
#include <sanitizer/asan_interface.h>

#define __global__
#define __device__
#define __shared__
#define __launch_bounds__(...)
using std::isfinite;
using std::max;
using std::min;
using std::fabs;
using std::exp;
using std::fma;
using std::fmax;
using std::fmin;
using std::sqrt;

static struct { unsigned x; } threadIdx, blockIdx, blockDim;

namespace host {
enum { OK, DIVERGENT_BARRIER };
constexpr int MAX_THREADS = 1024, STACK_BYTES = 1 << 16, SHARED_BYTES = 1 << 16, ENDED = -1;
constexpr int IN_WARP = 1 << 20;

struct Fibre {
    ucontext_t context;
    void* jump[5];
    bool started;
    unsigned exchanges;
    int waits_at;  // the barrier's line, plus IN_WARP if it is only the warp's
};
static Fibre fibres[MAX_THREADS], scheduler;
static void (*body)();
static int error;

// swapcontext makes a system call each time. A bare jump does not, but AddressSanitizer forbids it.
__attribute__((noinline)) static void jump_to(Fibre& fibre) { __builtin_longjmp(fibre.jump, 1); }
__attribute__((noinline)) static void hand_over(Fibre& from, Fibre& to) {
#ifdef __SANITIZE_ADDRESS__
    swapcontext(&from.context, &to.context);
#else
    if (__builtin_setjmp(from.jump)) return;
    if (to.started) jump_to(to);
    setcontext(&to.context);
#endif
}

static void barrier(int line) {
    fibres[threadIdx.x].waits_at = line;
    hand_over(fibres[threadIdx.x], scheduler);
}

static void fibre_main() {
    fibres[threadIdx.x].started = true;
    for (;;) {
        body();
        barrier(ENDED);
    }
}

// Two rows take turns, so that a lane may go on to the next exchange before the others have read.
static double exchanged[2][32];
static const double* exchange(double value, int line) {
    double* row = exchanged[fibres[threadIdx.x].exchanges++ % 2];
    row[threadIdx.x % 32] = value;
    barrier(IN_WARP + line);
    return row;
}
template <class T> static T shuffle(T value, int lane, int line) {
    const double* row = exchange(value, line);
    return lane < 0 ? value : row[lane % 32];
}
static unsigned ballot(bool vote, int line) {
    const double* row = exchange(vote, line);
    unsigned votes = 0;
    for (int lane = 0; lane < 32; ++lane) votes |= unsigned(row[lane] != 0) << lane;
    return votes;
}

static bool agree(int first, int count) {
    for (int thread = first; thread < first + count; ++thread)
        if (fibres[thread].waits_at != fibres[first].waits_at) error = DIVERGENT_BARRIER;
    return !error;
}

static void run_warp(int first, bool reverse) {
    do {
        for (int lane = 0; lane < 32; ++lane) {
            threadIdx.x = first + (reverse ? 31 - lane : lane);
            hand_over(scheduler, fibres[threadIdx.x]);
        }
    } while (agree(first, 32) && fibres[first].waits_at >= IN_WARP);
}

static void prepare_fibres(int threads) {
    scheduler.started = true;
    for (int thread = 0; thread < threads; ++thread) {
        Fibre& fibre = fibres[thread];
        fibre.exchanges = 0;
        if (fibre.started) continue;
        getcontext(&fibre.context);
        fibre.context.uc_stack = {new char[STACK_BYTES], 0, STACK_BYTES};
        makecontext(&fibre.context, fibre_main, 0);
        fibre.context.uc_stack.ss_size = 0;  // or AddressSanitizer wipes its shadow at each switch
    }
}

static int run_grid(int blocks, int threads, char* shared, int shared_bytes, bool reverse) {
    prepare_fibres(threads);
    blockDim.x = threads, error = OK;
    ASAN_UNPOISON_MEMORY_REGION(shared, SHARED_BYTES);
    ASAN_POISON_MEMORY_REGION(shared + shared_bytes, SHARED_BYTES - shared_bytes);
    for (int block = 0; block < blocks && !error; ++block) {
        blockIdx.x = reverse ? blocks - 1 - block : block;
        memset(shared, 0xff, shared_bytes);  // NaNs, so that nothing can rely on old contents
        do {
            for (int first = 0; first < threads && !error; first += 32)
                run_warp(reverse ? threads - 32 - first : first, reverse);
        } while (agree(0, threads) && fibres[0].waits_at != ENDED);
    }
    for (int thread = 0; error && thread < threads; ++thread) fibres[thread].started = false;
    return error;
}

static void** arguments;
template <class... Parameter, size_t... Index>
static void call(void (*kernel)(Parameter...), std::index_sequence<Index...>) {
    kernel(*static_cast<Parameter*>(arguments[Index])...);
}
template <class... Parameter> static void call(void (*kernel)(Parameter...)) {
    call(kernel, std::index_sequence_for<Parameter...>{});
}
template <class... Parameter> static void sizes(void (*)(Parameter...), int* out) {
    ((*out++ = sizeof(Parameter)), ...);
}
}  // namespace host

#define __syncthreads() host::barrier(__LINE__)
#define __syncwarp() host::barrier(host::IN_WARP + __LINE__)
#define __shfl_sync(lanes, value, lane) host::shuffle(value, lane, __LINE__)
#define __shfl_up_sync(lanes, value, by) host::shuffle(value, int(threadIdx.x % 32) - (by), __LINE__)
#define __shfl_xor_sync(lanes, value, bits) host::shuffle(value, threadIdx.x ^ (bits), __LINE__)
#define __ballot_sync(lanes, vote) host::ballot(vote, __LINE__)
#define __fdividef(a, b) (float(a) / (b))
#define __umul64hi(a, b) (unsigned long long)((unsigned __int128)(a) * (b) >> 64)
#define __builtin_assume(fact)
static double __dmul_rn(double a, double b) {
    volatile double product = a * b;  // so that it is rounded
    return product;
}
static void sincospi(double x, double* sine, double* cosine) { sincos(M_PI * x, sine, cosine); }
#define __popc __builtin_popcount
#define __popcll __builtin_popcountll
#define __ffs __builtin_ffs
#define __ffsll __builtin_ffsll
#define __clz __builtin_clz

#define EXPORT_KERNEL(kernel)                                                                     \
    extern "C" void sizes_##kernel(int* out) { host::sizes(kernel, out); }                        \
    extern "C" int run_##kernel(int blocks, int threads, int shared, int reverse, void** given) { \
        host::arguments = given, host::body = [] { host::call(kernel); };                         \
        return host::run_grid(blocks, threads, (char*)shared_memory, shared, reverse);            \
    }
