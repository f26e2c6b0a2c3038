// Complex numbers in half precision. An `unsigned` holds one, with its real part in the lower bits.
//
// The cavity method is an approximate sampler, which blocks.cu runs on one block of consecutive
// modes after another. It keeps its large arrays in this form, so that tensor cores can multiply
// them. A "table" is the right factor of such a matrix product, which all shots share.
// `cplx` is a complex number in single precision here.

// A table holds entries of the state's pairing matrix B = F·Fᵀ or of F, or products of two of them.
// A physical state's B has singular values below 1, so all these are at most 1 in size. They are
// stored times 2 to this power, which keeps the small ones from losing their digits, as a half does
// below 2⁻¹⁴. The largest are then 16,384, which is still in range. Whoever reads a table divides
// by the same factor.
constexpr int TABLE_EXPONENT = 14;
constexpr float TABLE_SCALE = 1 << TABLE_EXPONENT;

// Round to the nearest half, and return its 16 bits. A number that is too large for a half, whose
// largest is 65,504, becomes infinite. It thus spoils its shot visibly, where clipping would hide
// the error. The conversions are in assembly, since the kernels are compiled without CUDA's
// headers.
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

// Set an entry of a table to z. Tensor cores multiply only real matrices, so each row of a table is
// stored as two, of `pitch` entries each. The first has (Re z, −Im z) and the second (Im z, Re z).
// Their dot products with (Re a, Im a) are the real and the imaginary part of a·z, which is how
// `half_product` in `_backends/cuda/products.py` multiplies complex matrices.
__device__ inline void put_in_table(unsigned* table, long long row, int column, int pitch, cplx z) {
    table[2 * row * pitch + column] = packed(conjugate(z) * TABLE_SCALE);
    table[(2 * row + 1) * pitch + column] = packed(cplx{z.im, z.re} * TABLE_SCALE);
}

// Four neighbouring entries, which a thread reads or writes with its widest instructions. Some
// kernels go through the "background", which is all modes before the block that is being drawn. The
// speed of the memory limits them, and narrower instructions would not keep it busy. The first of
// the four must lie at a multiple of 16 bytes.
template <class T> struct alignas(16) Four {
    T at[4];
};
template <class T> __device__ inline Four<T> read_four(const T* first) {
    return *(const Four<T>*)first;
}
__device__ inline void write_four(unsigned* first, Four<unsigned> entries) {
    *(Four<unsigned>*)first = entries;
}
