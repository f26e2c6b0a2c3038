// Types and helpers for every kernel. NVRTC, which compiles the kernels when they are first used,
// has no standard headers, so none is included.
//
// The launcher (`_backends/cuda/launcher.py`) defines REAL as double or float, by the precision of
// the job. It may cut a grid into several launches, since a GPU that drives a display ends any that
// runs too long. So every kernel's first parameter is the index of the launch's first block. The
// launcher reads the other parameters, the structs that they name and the integer constants from
// this text. It removes line comments first, and does not know block comments.
//
// A constant that these files do not declare, such as FINISHED or SWEEP, is the one of the same
// name in `gpugbs/_backends/tasks/` or `gpugbs/_core/random.py`. The launcher declares it.
//
// A "block" of threads has some fast shared memory in common. Its threads move in "warps" of 32.
// Within a warp, a shuffle (`__shfl_…`) reads another thread's value, and a ballot
// (`__ballot_sync`) returns a bit mask of the threads in which a condition holds. All 32 must take
// part in either.

typedef REAL real;
typedef unsigned long long mask;  // 64 bits, such as a subset with a bit for each member
typedef unsigned char byte;

constexpr int WARP = 32;  // the threads of a warp, which are called its lanes
enum : unsigned { ALL_LANES = 0xffffffffu };

// A complex number is aligned to its whole size, so that one instruction can load or store it.
template <class T> struct alignas(2 * sizeof(T)) Complex {
    T re, im;
};
typedef Complex<real> cplx;  // in the precision of the job
typedef Complex<double> cdouble;

// The block's shared memory. The host sets its size for each launch, and each kernel divides it up.
extern __shared__ cdouble shared_memory[];

template <class T> __device__ inline Complex<T> operator+(Complex<T> a, Complex<T> b) {
    return {a.re + b.re, a.im + b.im};
}
template <class T> __device__ inline Complex<T> operator-(Complex<T> a, Complex<T> b) {
    return {a.re - b.re, a.im - b.im};
}
template <class T> __device__ inline Complex<T> operator*(Complex<T> a, Complex<T> b) {
    return {fma(-a.im, b.im, a.re * b.re), fma(a.im, b.re, a.re * b.im)};
}
template <class T> __device__ inline Complex<T> operator*(Complex<T> a, T factor) {
    return {a.re * factor, a.im * factor};
}
// Add a·b to `sum`, in four fused multiply-adds.
template <class T> __device__ inline void add_product(Complex<T>& sum, Complex<T> a, Complex<T> b) {
    sum = {fma(-a.im, b.im, fma(a.re, b.re, sum.re)), fma(a.im, b.re, fma(a.re, b.im, sum.im))};
}
template <class T> __device__ inline Complex<T> conjugate(Complex<T> z) { return {z.re, -z.im}; }
// Return |z|².
template <class T> __device__ inline T squared(Complex<T> z) { return z.re * z.re + z.im * z.im; }
// Return |re| + |im|, which is within a factor √2 of |z| and much cheaper.
template <class T> __device__ inline T magnitude(Complex<T> z) { return fabs(z.re) + fabs(z.im); }
// Convert from the job's precision to double precision, and back.
__device__ inline cdouble widen(cplx z) { return {z.re, z.im}; }
__device__ inline cplx narrow(cdouble z) { return {(real)z.re, (real)z.im}; }

// Tell the compiler that a pointer leads to global memory, so that it can use the loads for that.
// It cannot tell this by itself of a pointer that it has read from shared memory.
template <class T> __device__ inline T* in_global(T* pointer) {
    __builtin_assume(__isGlobal(pointer));
    return pointer;
}
// Return the pointer that lies so many bytes further on.
template <class T> __device__ inline T* moved(T* pointer, int bytes) {
    return (T*)((char*)pointer + bytes);
}

// Return the block's index in the whole grid, which may span several launches.
__device__ inline long long block_index(long long first_block) { return first_block + blockIdx.x; }
// Return the thread's index in that whole grid.
__device__ inline long long thread_index(long long first_block) {
    return block_index(first_block) * blockDim.x + threadIdx.x;
}
// Return the thread's place in its warp, and the warp's place in its block.
__device__ inline int lane() { return threadIdx.x % WARP; }
__device__ inline int warp() { return threadIdx.x / WARP; }
// Round up to a multiple of a power of two, whose negative is a mask that clears the lower bits.
__device__ inline int round_up(int value, int power_of_two) {
    return (value + power_of_two - 1) & -power_of_two;
}

// Return the sum over the warp's lanes. The order of the additions is fixed, and every lane gets
// exactly the same result. In each round, a lane adds the value of the lane whose index differs
// from its own in the bit `distance`.
template <class T> __device__ inline T warp_sum(T value) {
    for (int distance = WARP / 2; distance; distance /= 2)
        value += __shfl_xor_sync(ALL_LANES, value, distance);
    return value;
}
template <class T> __device__ inline Complex<T> warp_sum(Complex<T> z) {
    return {warp_sum(z.re), warp_sum(z.im)};
}
// Return the z of the lane whose index differs from this one's in these bits.
template <class T> __device__ inline Complex<T> from_lane_xor(Complex<T> z, int bits) {
    return {__shfl_xor_sync(ALL_LANES, z.re, bits), __shfl_xor_sync(ALL_LANES, z.im, bits)};
}
// Return the largest of the lanes' values to every lane.
template <class T> __device__ inline T warp_max(T value) {
    for (int distance = WARP / 2; distance; distance /= 2)
        value = max(value, __shfl_xor_sync(ALL_LANES, value, distance));
    return value;
}

// Divide by multiplying with 2¹⁶/divisor, rounded up, since a GPU has no instruction for integer
// division. The quotient is exact for a divisor up to 32 and a dividend below 2,048.
//
// `__fdividef` is CUDA's fast division of floats. An inverse that is not whole has a fraction of at
// least 1/32. So adding 0.99 and truncating rounds it up, and leaves a whole one as it is. It is
// then less than 1 too large, which adds less than 2,048/2¹⁶ = 1/32 to the quotient. The true
// quotient is at least 1/divisor below the next whole number, so that is too little to reach it.
struct Divisor {
    unsigned inverse;
    __device__ explicit Divisor(int divisor) : inverse(__fdividef(1 << 16, divisor) + 0.99f) {}
    __device__ int quotient(unsigned dividend) const { return dividend * inverse >> 16; }
};

// Copy a struct, four bytes for each thread at a time. The whole block calls this, and needs a
// barrier before it reads the copy. The struct's size must be a multiple of four bytes. The block's
// last thread takes the first word. A short copy thus leaves the first warp free for other work.
// The unrolling by 4 is a choice that concerns only speed.
template <class T> __device__ inline void copy_words(T& to, const T& from) {
#pragma unroll 4
    for (int at = blockDim.x - 1 - threadIdx.x; at < sizeof(T) / sizeof(int); at += blockDim.x)
        ((int*)&to)[at] = ((const int*)&from)[at];
}
