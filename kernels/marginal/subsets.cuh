// Subsets of the photons drawn so far, for the two methods of the paper arXiv:1908.10070
// (marginal.cu and polyspace.cu).
//
// A subset is a bit mask. Those of one size are ranked in colexicographic order, which is the order
// of their masks as numbers. So the subset a₁ < a₂ < … has the rank C(a₁, 1) + C(a₂, 2) + ….
//
// Those methods draw each photon from a sum over such subsets. Bit j stands for "position" j, the
// photon that was drawn after j others. C is the binomial coefficient. `real` and `cplx` are a real
// and a complex number in the job's precision.

// What the kernels know when they draw a shot's next photon. Its first k photons are its "prefix".
// U is the interferometer. The sum needs, for each subset, the hafnian of W between the modes of
// the prefix's photons outside it. The scale keeps those hafnians in floating-point range
// (`Marginals.edge_scale` in `_backends/tasks/marginals.py`).
struct Prefixes {
    const cplx* w;  // W = U·Uᵀ, modes × modes. Kernels multiply its entries by `edge_scale`.
    const long long* binomials;  // C(n, k) for n < 64, in rows of BINOMIAL_PITCH entries
    real edge_scale;
    int k;
};

// These return a subset's number of members, and its lowest member. `mask` has 64 bits.
__device__ inline int size_of(unsigned subset) { return __popc(subset); }
__device__ inline int size_of(mask subset) { return __popcll(subset); }
__device__ inline int lowest(unsigned subset) { return __ffs(subset) - 1; }
__device__ inline int lowest(mask subset) { return __ffsll(subset) - 1; }

// A walk that finds the members of a subset A from its rank, from the highest position down. On the
// way it gives the rank of A + j for each j outside A. It starts with A's rank in `rest` and its
// size in `left`. Bits is `unsigned` wherever 32 bits are enough, and otherwise `mask`.
template <class Bits> struct Unranking {
    const long long* binomials;
    Bits rest;
    int left;
    // `members` has those found so far. `above` is what they add to the rank of a subset with one
    // more member below them, where each has moved up one place.
    Bits above = 0, members = 0;

    // Return C(n, k), which is 0 for k > n. With 32 bits, only the low half of the table's entry is
    // read. That is all of it, since n is then at most 32, and C(n, k) is below 2³².
    __device__ Bits choose(int n, int k) const {
        return *(const Bits*)(binomials + BINOMIAL_PITCH * n + k);
    }

    // Take the walk's step for position j. Return whether j is outside A, in which case `grown` is
    // the rank of A + j. The positions must come in falling order, with none left out.
    __device__ bool lacks(int j, Bits& grown) {
        // C(j, left) subsets have all their remaining members below j, and they come first. So j is
        // a member unless `rest` is less than that. In A + j, it would be member number left + 1
        // from below, and add C(j, left + 1) to the rank. The members below it would still add
        // `rest`.
        const Bits without = choose(j, left), raised = above + choose(j, left + 1);
        grown = raised + rest;
        if (without > rest) return true;
        rest -= without, above = raised, members |= Bits(1) << j, --left;
        return false;
    }

    // Return A as a mask, given that it lies among the first `universe` positions.
    __device__ Bits all_members(int universe) {
        Bits unused;
        for (int j = universe - 1; left; --j) lacks(j, unused);
        return members;
    }
};

// Return the mask of the positions among the first k whose photons are in `mode`.
// `prefix` has the mode of each photon.
template <class Bits> __device__ inline Bits photons_in(int mode, const int* prefix, int k) {
    Bits found = 0;
    for (int j = 0; j < k; ++j) found |= Bits(prefix[j] == mode) << j;
    return found;
}
