// Subsets of a prefix of photons as bit masks, ranked in colexicographic order within one size.

// What the paper's kernels know: the first k photons of each shot. They concern the next one.
struct Prefixes {
    const cplx* w;  // which is multiplied by `edge_scale`
    const long long* binomials;  // 64 × BINOMIAL_PITCH
    real edge_scale;
    int k;
};

__device__ inline int size_of(unsigned subset) { return __popc(subset); }
__device__ inline int size_of(mask subset) { return __popcll(subset); }
__device__ inline int lowest(unsigned subset) { return __ffs(subset) - 1; }
__device__ inline int lowest(mask subset) { return __ffsll(subset) - 1; }

// Finds the members of a subset A from its rank, from the highest down, and on the way the rank of
// A + j for each other j. Bits is `unsigned` wherever 32 are enough.
template <class Bits> struct Unranking {
    const long long* binomials;
    Bits rest;
    int left;
    Bits above = 0, members = 0;

    __device__ Bits choose(int n, int k) const {
        return *(const Bits*)(binomials + BINOMIAL_PITCH * n + k);
    }

    // Return whether j is outside A, and if so set `grown`. The members above j move up one place.
    __device__ bool lacks(int j, Bits& grown) {
        const Bits without = choose(j, left), raised = above + choose(j, left + 1);
        grown = raised + rest;
        if (without > rest) return true;
        rest -= without, above = raised, members |= Bits(1) << j, --left;
        return false;
    }

    __device__ Bits all_members(int universe) {
        Bits unused;
        for (int j = universe - 1; left; --j) lacks(j, unused);
        return members;
    }
};

// The positions among the first k whose photons are in `mode`.
template <class Bits> __device__ inline Bits photons_in(int mode, const int* prefix, int k) {
    Bits found = 0;
    for (int j = 0; j < k; ++j) found |= Bits(prefix[j] == mode) << j;
    return found;
}
