// Types and helpers for every kernel. NVRTC has no standard headers, so none is included.
//
// The launcher defines REAL as double or float. It may cut a grid into several launches, so every
// kernel's first parameter is the index of the launch's first block. The launcher reads the other
// parameters, the structs that they name and the integer constants from this text.
//
// A constant that is not declared here, such as FINISHED or SWEEP, is that of the same name in
// `gpugbs/_tasks/`. The launcher declares it.

typedef REAL real;
typedef unsigned long long mask;
typedef unsigned char byte;

constexpr int WARP = 32;
enum : unsigned { ALL_LANES = 0xffffffffu };

template <class T> struct alignas(2 * sizeof(T)) Complex {
    T re, im;
};
typedef Complex<real> cplx;
typedef Complex<double> cdouble;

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
template <class T> __device__ inline void add_product(Complex<T>& sum, Complex<T> a, Complex<T> b) {
    sum = {fma(-a.im, b.im, fma(a.re, b.re, sum.re)), fma(a.im, b.re, fma(a.re, b.im, sum.im))};
}
template <class T> __device__ inline Complex<T> conjugate(Complex<T> z) { return {z.re, -z.im}; }
template <class T> __device__ inline T squared(Complex<T> z) { return z.re * z.re + z.im * z.im; }
// Within √2 of |z|, and much cheaper.
template <class T> __device__ inline T magnitude(Complex<T> z) { return fabs(z.re) + fabs(z.im); }
__device__ inline cdouble widen(cplx z) { return {z.re, z.im}; }
__device__ inline cplx narrow(cdouble z) { return {(real)z.re, (real)z.im}; }

// The compiler cannot tell this of a pointer that it has read from shared memory.
template <class T> __device__ inline T* in_global(T* pointer) {
    __builtin_assume(__isGlobal(pointer));
    return pointer;
}
template <class T> __device__ inline T* moved(T* pointer, int bytes) {
    return (T*)((char*)pointer + bytes);
}

__device__ inline long long block_index(long long first_block) { return first_block + blockIdx.x; }
__device__ inline long long thread_index(long long first_block) {
    return block_index(first_block) * blockDim.x + threadIdx.x;
}
__device__ inline int lane() { return threadIdx.x % WARP; }
__device__ inline int warp() { return threadIdx.x / WARP; }
__device__ inline int round_up(int value, int power_of_two) {
    return (value + power_of_two - 1) & -power_of_two;
}

// The order of the additions is fixed, and every lane gets the same bits.
template <class T> __device__ inline T warp_sum(T value) {
    for (int distance = WARP / 2; distance; distance /= 2)
        value += __shfl_xor_sync(ALL_LANES, value, distance);
    return value;
}
template <class T> __device__ inline Complex<T> warp_sum(Complex<T> z) {
    return {warp_sum(z.re), warp_sum(z.im)};
}
template <class T> __device__ inline T warp_max(T value) {
    for (int distance = WARP / 2; distance; distance /= 2)
        value = max(value, __shfl_xor_sync(ALL_LANES, value, distance));
    return value;
}

// Division by a number up to 32, of one below 2,048, as one multiplication.
struct Divisor {
    unsigned inverse;
    __device__ explicit Divisor(int divisor) : inverse(__fdividef(1 << 16, divisor) + 0.99f) {}
    __device__ int quotient(unsigned dividend) const { return dividend * inverse >> 16; }
};

// By the whole block.
template <class T> __device__ inline void copy_words(T& to, const T& from) {
#pragma unroll 4
    for (int at = blockDim.x - 1 - threadIdx.x; at < sizeof(T) / sizeof(int); at += blockDim.x)
        ((int*)&to)[at] = ((const int*)&from)[at];
}
