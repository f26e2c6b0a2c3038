// Just enough of CUDA to run the kernels' own text on the host.
//
// Each thread of a block is a fibre. One runs until it reaches a barrier or ends, then the next
// does, in rising or falling order. A missing barrier therefore shows in at least one of the orders.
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

static struct { unsigned x; } threadIdx, blockIdx, blockDim;

namespace host {
enum { OK, DIVERGENT_BARRIER, WARP_CALL_IN_WIDER_BLOCK };
constexpr int MAX_THREADS = 1024, STACK_BYTES = 1 << 16, SHARED_BYTES = 1 << 16, ENDED = -1;

struct Fibre {
    ucontext_t context;
    void* jump[5];
    bool started;
    int waits_at;  // the barrier's line
};
static Fibre fibres[MAX_THREADS], scheduler;
static void (*body)();
static int error;
static double exchange[32];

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

static void warp_barrier(int line) {
    if (blockDim.x != 32) error = WARP_CALL_IN_WIDER_BLOCK;
    barrier(line);
}

template <class Read> static auto through_warp(double value, int line, Read read) {
    exchange[threadIdx.x % 32] = value;
    warp_barrier(line);
    const auto result = read();
    warp_barrier(line);
    return result;
}
static double shuffle(double value, int lane, int line) {
    return through_warp(value, line, [&] { return lane < 0 ? value : exchange[lane % 32]; });
}
static unsigned ballot(bool vote, int line) {
    return through_warp(vote, line, [] {
        unsigned votes = 0;
        for (int lane = 0; lane < 32; ++lane) votes |= unsigned(exchange[lane] != 0) << lane;
        return votes;
    });
}

static void prepare_fibres(int threads) {
    scheduler.started = true;
    for (int thread = 0; thread < threads; ++thread) {
        Fibre& fibre = fibres[thread];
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
            for (int thread = 0; thread < threads; ++thread) {
                threadIdx.x = reverse ? threads - 1 - thread : thread;
                hand_over(scheduler, fibres[threadIdx.x]);
            }
            for (int thread = 1; thread < threads; ++thread)
                if (fibres[thread].waits_at != fibres[0].waits_at) error = DIVERGENT_BARRIER;
        } while (!error && fibres[0].waits_at != ENDED);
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
#define __syncwarp() host::warp_barrier(__LINE__)
#define __shfl_sync(lanes, value, lane) host::shuffle(value, lane, __LINE__)
#define __shfl_up_sync(lanes, value, by) host::shuffle(value, int(threadIdx.x) - (by), __LINE__)
#define __shfl_xor_sync(lanes, value, bits) host::shuffle(value, threadIdx.x ^ (bits), __LINE__)
#define __ballot_sync(lanes, vote) host::ballot(vote, __LINE__)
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
