// Theorem 1's factors on their own, for batches. The self-check tests them through these kernels.
#include "common.cuh"
#include "subsets.cuh"
#include "small.cuh"

// One warp for each n × n matrix.
extern "C" __global__ void small_hafnians(
    long long first_block, const cplx* matrices, int n, cdouble* hafnians) {
    const long long item = block_index(first_block);
    for (int at = threadIdx.x; at < n * n; at += WARP)
        shared_memory[at] = at / n == at % n ? cdouble{0, 0} : widen(matrices[item * n * n + at]);
    __syncwarp();
    const cdouble result = small_hafnian(shared_memory, n);
    if (threadIdx.x == 0) hafnians[item] = result;
}

// One block for each prefix of k photons, whose threads share its `pairs` pairs of subsets (A, B).
extern "C" __global__ void collision_permanents(
    long long first_block, const int* prefixes, int k, const mask* subsets, int pairs,
    double* permanents) {
    const long long item = block_index(first_block);
    mask* same = (mask*)shared_memory;
    for (int i = threadIdx.x; i < k; i += blockDim.x)
        same[i] = photons_in(prefixes[item * k + i], prefixes + item * k, k);
    __syncthreads();
    for (long long at = item * pairs + threadIdx.x; at < (item + 1) * pairs; at += blockDim.x)
        permanents[at] = collision_permanent(same, subsets[2 * at], subsets[2 * at + 1]);
}
