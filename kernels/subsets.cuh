// Subsets as bit masks, ranked in colexicographic order among those of equal size.

struct Binomials {
    const long long* table;  // 64 × 65
    __device__ long long operator()(int n, int k) const { return table[65 * n + k]; }
};

__device__ inline int size_of(mask subset) { return __popcll(subset); }
__device__ inline int lowest(mask subset) { return __ffsll(subset) - 1; }
__device__ inline mask below(int member) { return (1ull << member) - 1; }

__device__ inline long long rank_of(mask subset, Binomials choose) {
    long long rank = 0;
    for (int size = 1; subset; ++size, subset &= subset - 1) rank += choose(lowest(subset), size);
    return rank;
}

__device__ inline mask unrank(long long rank, int size, int universe, Binomials choose) {
    mask subset = 0;
    for (int member = universe - 1; size > 0; --member) {
        const long long without = choose(member, size);
        if (without <= rank) {
            rank -= without;
            subset |= 1ull << member;
            --size;
        }
    }
    return subset;
}

// The positions among the first k whose photons are in `mode`.
__device__ inline mask photons_in(int mode, const int* prefix, int k) {
    mask found = 0;
    for (int j = 0; j < k; ++j) found |= (mask)(prefix[j] == mode) << j;
    return found;
}
