// The one matrix product that a warp's tile is made of, on whatever the card has for it.
//
// The product takes the cofactors of four vertices w in 16 subsets S, and adds to those of four
// other vertices v:
//
//     sums[S][v] += Σ_w cofactors[S][w]·weight[v, w]
//
// Lane 4g + t holds vertex t, in the subsets that are numbered g and g + 8 here, both of the
// cofactors and of the sums. So a result can be stored or used again without a transposition.
//
// In real numbers this is the 16 × 8 × 8 product of the instruction `mma`, in which a complex
// weight is a 2 × 2 block. The PTX manual's "Matrix Fragments" say what each lane holds:
//
//   A   columns t and t + 4      the real and the imaginary part of the cofactor of w = t
//   B   rows t and t + 4 of      (re, −im) of weight[g/2, t] if g is even,
//       column g                 and (im, re) if it is odd
//   C   columns 2t and 2t + 1    the real and the imaginary part of the sum for v = t
//
// All 32 lanes must call `add_to` together.
//
// The "cofactor" of w in a subset S of a matrix's pairs of vertices is the hafnian of S and one
// more vertex, with w left out. A "weight" is an edge of that matrix, here from v's partner to w.
// The sum over all w asks whom that partner is matched with, and so gives the cofactor of v in the
// larger subset S + v's pair. A "tile" is the 16 subsets that a warp does together (tile.cuh).
//
// `mma` is the tensor cores' instruction for C += A·B. TF32 is their short format for single
// precision, so a float is split into two such numbers, a high and a low "part". `real` and `cplx`
// have the job's precision, and `__CUDA_ARCH__` is 100 times the card's compute capability.

// A lane's share of the cofactors or the sums: one vertex, in two subsets.
struct Share {
    cplx of[2];
};
// Whether each number is split into a high and a low part of TF32.
constexpr bool IN_PARTS = sizeof(real) == 4 && __CUDA_ARCH__ >= 800;

// A lane's running sums. If the numbers are in parts, each of the three products has sums of its
// own. They then need not wait for each other, and a tensor core, which rounds toward zero, rounds
// the large terms only a third as often.
struct RunningSums {
    // In parts, the two subsets' sums of high·high come first, then low·high, and then high·low.
    cplx of[IN_PARTS ? 6 : 2];

    __device__ RunningSums(Share start = {}) : of{start.of[0], start.of[1]} {}
    __device__ Share total() const {
        // This is 0 without parts, so that the indices of the unused branch stay within the array.
        constexpr int LOW = 2 * IN_PARTS;
        if (!IN_PARTS) return {{of[0], of[1]}};
        return {{of[0] + (of[LOW] + of[2 * LOW]), of[1] + (of[LOW + 1] + of[2 * LOW + 1])}};
    }
};

// A lane's two entries of B, which fill one load of 16 bytes. If they are in parts, the two high
// parts come first.
union Factors {
    uint4 bits;
    real of[16 / sizeof(real)];
};

// Round to TF32, which has eleven significant bits. So the lowest 13 bits of a float are cleared,
// after half of their range has been added.
__device__ inline float high_part(float x) {
    return __uint_as_float((__float_as_uint(x) + 0x1000) & 0xffffe000);
}

// Return the entries of B that turn a cofactor into the real (0) or imaginary (1) part of its
// product with this weight.
// A cofactor x + iy gives the real part x·re − y·im, and the imaginary part x·im + y·re.
__device__ inline Factors factors_of(cplx weight, int part) {
    const real entries[2] = {part ? weight.im : weight.re, part ? weight.re : -weight.im};
    Factors factors = {};
#pragma unroll
    for (int i = 0; i < 2; ++i) {
        factors.of[i] = IN_PARTS ? high_part(entries[i]) : entries[i];
        // The low parts go to the entries 2 and 3. The factor IN_PARTS keeps the index within the
        // array where this line is unused.
        if (IN_PARTS) factors.of[i + 2 * IN_PARTS] = entries[i] - factors.of[i];
    }
    return factors;
}

// The cofactors of four vertices, in the form in which the product takes them. Each version has two
// methods. `set` takes the two entries of a lane's `Share`. `add_to` adds the product to the
// entries of a `RunningSums`, where `b` is the entries of the lane's `Factors`.
template <class T> struct Operand;

#if __CUDA_ARCH__ >= 800
template <> struct Operand<double> {
    Complex<double> first, second;

    // Add the product of 8 × 4 entries of A and 4 × 8 of B.
    __device__ static void add_quarter(Complex<double>& sum, double a, double b) {
        asm volatile("mma.sync.aligned.m8n8k4.row.col.f64.f64.f64.f64 {%0,%1}, {%2}, {%3}, {%0,%1};"
                     : "+d"(sum.re), "+d"(sum.im) : "d"(a), "d"(b));
    }
    __device__ void set(const Complex<double>* share) { first = share[0], second = share[1]; }
    __device__ void add_to(Complex<double>* sums, const double* b) const {
#if __CUDA_ARCH__ >= 900
        asm volatile("mma.sync.aligned.m16n8k8.row.col.f64.f64.f64.f64 "
                     "{%0,%1,%2,%3}, {%4,%5,%6,%7}, {%8,%9}, {%0,%1,%2,%3};"
                     : "+d"(sums[0].re), "+d"(sums[0].im), "+d"(sums[1].re), "+d"(sums[1].im)
                     : "d"(first.re), "d"(second.re), "d"(first.im), "d"(second.im),
                       "d"(b[0]), "d"(b[1]));
#else
        // These cards have only an 8 × 8 × 4 product. So each subset takes one for the cofactors'
        // real parts, and one for their imaginary parts.
        add_quarter(sums[0], first.re, b[0]), add_quarter(sums[1], second.re, b[0]);
        add_quarter(sums[0], first.im, b[1]), add_quarter(sums[1], second.im, b[1]);
#endif
    }
};

// Single precision takes three products of TF32, for which each number is a high and a low part.
// The product of the two low parts is below the rounding.
template <> struct Operand<float> {
    unsigned high[4], low[4];

    // Add one 16 × 8 × 8 product of TF32, given the lane's four entries of A and two of B.
    __device__ static void add_part(Complex<float>* sums, const unsigned* a, const float* b) {
        asm volatile("mma.sync.aligned.m16n8k8.row.col.f32.tf32.tf32.f32 "
                     "{%0,%1,%2,%3}, {%4,%5,%6,%7}, {%8,%9}, {%0,%1,%2,%3};"
                     : "+f"(sums[0].re), "+f"(sums[0].im), "+f"(sums[1].re), "+f"(sums[1].im)
                     : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]),
                       "r"(__float_as_uint(b[0])), "r"(__float_as_uint(b[1])));
    }
    __device__ void set(const Complex<float>* share) {
#pragma unroll
        for (int i = 0; i < 4; ++i) {
            // `mma` wants the real parts of both subsets, and then their imaginary parts.
            const float x = i < 2 ? share[i].re : share[i - 2].im, rounded = high_part(x);
            high[i] = __float_as_uint(rounded), low[i] = __float_as_uint(x - rounded);
        }
    }
    __device__ void add_to(Complex<float>* sums, const float* b) const {
        add_part(sums, high, b), add_part(sums + 2, low, b), add_part(sums + 4, high, b + 2);
    }
};
#else
// An older card has no tensor cores for these types, so the lanes fetch what they need by shuffles.
template <class T> struct Operand {
    Complex<T> own[2];

    __device__ void set(const Complex<T>* share) { own[0] = share[0], own[1] = share[1]; }
    __device__ void add_to(Complex<T>* sums, const T* b) const {
        const int t = lane() % 4;
        // This lane sums for vertex t, and takes in vertex t ^ away from a lane with the same g.
        // Column 2t of B has (re, −im) of the weights to vertex t. `from_lane_xor` fetches a value
        // from the lane `lane() ^ away`, and `add_product(s, a, b)` adds a·b to s. ALL_LANES is the
        // mask of the whole warp.
#pragma unroll 1
        for (int away = 0; away < 4; ++away) {
            const int holder = 8 * t + (t ^ away);  // the lane with row t ^ away of column 2t
            const T re = __shfl_sync(ALL_LANES, b[0], holder);
            const Complex<T> weight = {re, -__shfl_sync(ALL_LANES, b[1], holder)};
            add_product(sums[0], weight, from_lane_xor(own[0], away));
            add_product(sums[1], weight, from_lane_xor(own[1], away));
        }
    }
};
#endif
