// Just enough of CUDA to run the kernels' own text on the host.
//
// Each thread of a block is a fibre. One runs until it reaches a barrier or ends, then the next
// does, in rising or falling order, and a warp runs on until it reaches a barrier of the block.
// A missing barrier therefore shows in at least one of the orders.
#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <ucontext.h>
#include <utility>
#include <sanitizer/asan_interface.h>

#define __CUDA_ARCH__ 900  // a test can replace this name in the kernels' text by another number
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
struct alignas(16) uint4 { unsigned x, y, z, w; };
static unsigned __float_as_uint(float x) { return __builtin_bit_cast(unsigned, x); }
static float __uint_as_float(unsigned bits) { return __builtin_bit_cast(float, bits); }

namespace host {
enum { OK, DIVERGENT_BARRIER, MISALIGNED };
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
static int lane_above(int by) { return threadIdx.x % 32 + by < 32 ? threadIdx.x % 32 + by : -1; }
static unsigned ballot(bool vote, int line) {
    const double* row = exchange(vote, line);
    unsigned votes = 0;
    for (int lane = 0; lane < 32; ++lane) votes |= unsigned(row[lane] != 0) << lane;
    return votes;
}

// A tensor core reads only the upper 19 bits of a TF32 operand, and rounds its sums toward zero.
static double operand(double x) { return x; }
static double operand(unsigned bits) { return __uint_as_float(bits & 0xffffe000); }
static void round_into(double& result, double sum) { result = sum; }
static void round_into(float& result, double sum) {
    result = sum;
    if (fabs(result) > fabs(sum) && isfinite(result)) result = nextafterf(result, 0);
}

// The instruction mma.mMn8kK.row.col, which runner.py puts in the place of its `asm`. It computes
// D = A·B + C. The PTX manual's "Matrix Fragments" say which entries lane 4g + t holds:
//   a[i] = A[g + 8·(i % 2)][t + 4·(i / 2)]     b[i] = B[t + 4i][g]
//   c[i] = C[g + 8·(i / 2)][2t + i % 2]        and d[i] likewise
template <int M, int K, class In, class Out>
static void mma(
    std::array<Out*, M / 4> d, std::array<In, M * K / 32> a, std::array<In, K / 4> b,
    std::array<Out, M / 4> c, int line) {
    static double left[2][M][K], right[2][K][8];
    const int turn = fibres[threadIdx.x].exchanges++ % 2;
    const int g = threadIdx.x % 32 / 4, t = threadIdx.x % 4;
    for (int i = 0; i < a.size(); ++i) left[turn][g + 8 * (i % 2)][t + 4 * (i / 2)] = operand(a[i]);
    for (int i = 0; i < b.size(); ++i) right[turn][t + 4 * i][g] = operand(b[i]);
    barrier(IN_WARP + line);
    for (int i = 0; i < c.size(); ++i) {
        double sum = c[i];
        for (int k = 0; k < K; ++k)
            sum = fma(left[turn][g + 8 * (i / 2)][k], right[turn][k][2 * t + i % 2], sum);
        round_into(*d[i], sum);
    }
}

// Half precision has a sign, five bits of exponent and ten of fraction. It rounds to even.
static unsigned short to_half(float x) {
    const unsigned sign = __float_as_uint(x) >> 16 & 0x8000;
    if (!(fabs(x) < 65520)) return sign | (x == x ? 0x7c00 : 0x7e00);
    const int exponent = max(int(__float_as_uint(x) >> 23 & 255) - 127, -14);
    return sign | ((exponent + 14 << 10) + lrintf(fabs(x) * __uint_as_float(137 - exponent << 23)));
}
static float from_half(unsigned short bits) {
    const int exponent = bits >> 10 & 31, digits = (bits & 1023) + (exponent ? 1024 : 0);
    const float size = digits * __uint_as_float(max(exponent, 1) + 102 << 23);
    return (bits >> 15 ? -1 : 1) * (exponent < 31 ? size : bits & 1023 ? NAN : INFINITY);
}

// A GPU faults on an address that is no multiple of the access's size.
template <class T> static T* aligned(T* address) {
    if ((uintptr_t)address % sizeof(T)) error = MISALIGNED;
    return address;
}
template <class T> static T load(const T* address) {
    T value;
    memcpy(&value, (const char*)aligned(address), sizeof(T));
    return value;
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
#define __shfl_down_sync(lanes, value, by) host::shuffle(value, host::lane_above(by), __LINE__)
#define __shfl_xor_sync(lanes, value, bits) host::shuffle(value, threadIdx.x ^ (bits), __LINE__)
#define __ballot_sync(lanes, vote) host::ballot(vote, __LINE__)
#define __ldg host::load
#define __ldcg host::load
template <class T> static void __stcg(T* address, T value) {
    memcpy((char*)host::aligned(address), &value, sizeof(T));
}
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
