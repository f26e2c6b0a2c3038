// Kernels that compute the two factors of Theorem 1 in arXiv:1908.10070 (small.cuh) on their own,
// for whole batches. The self-check tests those factors through them.
//
// That theorem gives the chance of the first k photons' modes as a sum over pairs of subsets (A, B)
// of them. A term is Per(S_AB) times the hafnians of the photons outside A and outside B, one of
// them conjugated. Such a hafnian has a row and a column for each of those photons. The self-check
// is the package's test of a GPU.
//
// A grid may be cut into several launches, and `block_index` adds the launch's `first_block` to
// blockIdx.x. `cplx` is the complex type of the job's precision, `cdouble` that of double
// precision, and a `mask` has 64 bits. The host sets the size of the block's `shared_memory`.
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
// are at most 32. S_AB is 1 where a photon of A and one of B share a mode, and 0 elsewhere. So its
// permanent is ∏αᵢ! if both hold αᵢ photons of each mode i. In all other cases, including subsets
// of unequal size, the result is 0.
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
