// Complex numbers in half precision. An `unsigned` holds one, with its real part in the lower bits.

// A table's entries are at most 1 in size. They are stored times 2 to this power, which keeps the
// small ones from losing their digits.
constexpr int TABLE_EXPONENT = 14;
constexpr float TABLE_SCALE = 1 << TABLE_EXPONENT;

// Round to the nearest half. A number beyond 65,504 becomes infinite, and spoils its shot openly.
__device__ inline unsigned half_bits(float number) {
    unsigned short bits;
    asm("cvt.rn.f16.f32 %0, %1;" : "=h"(bits) : "f"(number));
    return bits;
}
__device__ inline float half_value(unsigned short bits) {
    float number;
    asm("cvt.f32.f16 %0, %1;" : "=f"(number) : "h"(bits));
    return number;
}
__device__ inline unsigned packed(cplx z) { return half_bits(z.re) | half_bits(z.im) << 16; }
__device__ inline cplx unpacked(unsigned bits) {
    return {half_value(bits), half_value(bits >> 16)};
}

// Set an entry of a table, in the layout that `half_product` in `cuda/products.py` describes.
__device__ inline void put_in_table(unsigned* table, long long row, int column, int pitch, cplx z) {
    table[2 * row * pitch + column] = packed(conjugate(z) * TABLE_SCALE);
    table[(2 * row + 1) * pitch + column] = packed(cplx{z.im, z.re} * TABLE_SCALE);
}

// Four neighbouring entries, which a thread reads or writes with its widest instructions. Memory
// limits the kernels that go through the background, and narrower ones would not keep it busy.
template <class T> struct alignas(16) Four {
    T at[4];
};
template <class T> __device__ inline Four<T> read_four(const T* first) {
    return *(const Four<T>*)first;
}
__device__ inline void write_four(unsigned* first, Four<unsigned> entries) {
    *(Four<unsigned>*)first = entries;
}
