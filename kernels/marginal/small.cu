// Kernels that compute the two factors of the paper's Theorem 1 (small.cuh) on their own, for whole
// batches. The self-check tests those factors through them.
#include "common/common.cuh"
#include "common/quads.cuh"
#include "marginal/subsets.cuh"
#include "marginal/small.cuh"

// Write the hafnian of each n × n matrix of a stack. A block is one warp, and takes one matrix.
// The matrices are symmetric, and n is even. All WARP lanes share the one hafnian, and `hafnian_of`
// copies the matrix into shared memory.
extern "C" __global__ void small_hafnians(
    long long first_block, const cplx* matrices, int n, cdouble* hafnians) {
    const long long item = block_index(first_block);
    const auto entry = [&](int i, int j) { return matrices[(item * n + i) * n + j]; };
    const cdouble result = hafnian_of(entry, n, WARP, (cplx*)shared_memory);
    if (threadIdx.x == 0) hafnians[item] = result;
}

// Write Per(S_AB) for `pairs` pairs of subsets (A, B) of each list of k photons. `prefixes` is
// lists × k, `subsets` is lists × pairs × 2, and `permanents` is lists × pairs. A block takes one
// list, and its threads share the pairs.
//
// A list has the mode of each photon, and a subset is a bit mask of its positions, of which there
// are at most 32. S_AB is 1 where a photon of A and one of B share a mode, and 0 elsewhere.
extern "C" __global__ void collision_permanents(
    long long first_block, const int* prefixes, int k, const mask* subsets, int pairs,
    double* permanents) {
    const long long item = block_index(first_block);
    // same[i] is the mask of the photons in the mode of photon i.
    unsigned* same = (unsigned*)shared_memory;
    for (int i = threadIdx.x; i < k; i += blockDim.x)
        same[i] = photons_in<unsigned>(prefixes[item * k + i], prefixes + item * k, k);
    __syncthreads();
    for (long long at = item * pairs + threadIdx.x; at < (item + 1) * pairs; at += blockDim.x)
        permanents[at] = collision_permanent(
            [&](int i) { return same[i]; }, subsets[2 * at], subsets[2 * at + 1]);
}
