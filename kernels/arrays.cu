// Make and check the arrays that the other kernels read.
#include "common.cuh"

// One warp for each matrix: max|A − Aᵀ|/max|A|, or −1 if an entry is not finite.
extern "C" __global__ void measure_asymmetry(
    long long first_block, const cdouble* matrices, int n, double* result) {
    const long long item = block_index(first_block);
    const cdouble* matrix = matrices + item * n * n;
    double largest = 0, defect = 0, not_finite = 0;
    for (long long at = threadIdx.x; at < (long long)n * n; at += WARP) {
        const double gap = magnitude(matrix[at] + matrix[at % n * n + at / n] * -1.0);
        largest = fmax(largest, magnitude(matrix[at]));
        defect = fmax(defect, gap);
        if (!isfinite(gap)) not_finite = 1;
    }
    largest = warp_max(largest), defect = warp_max(defect), not_finite = warp_max(not_finite);
    if (threadIdx.x == 0)
        result[item] = not_finite ? -1 : defect > 0 ? defect / fmax(largest, defect) : 0;
}

// One thread for each entry of the rows that draws read, in their own precision.
extern "C" __global__ void lay_out_outputs(
    long long first_block, long long count, const cdouble* edges, int modes, long long row_step,
    long long mode_step, cplx* output_edges) {
    const long long at = thread_index(first_block);
    if (at < count)
        output_edges[at] = narrow(edges[at / modes * row_step + at % modes * mode_step]);
}

// Philox4x64-10, as on the host. One thread for each four numbers of a shot's stream, of which
// those from `skipped` on are wanted. `identities` has each shot's number and attempt.
extern "C" __global__ void fill_uniforms(
    long long first_block, long long count, const long long* identities, mask low_key,
    mask high_key, long long purpose, int skipped, int n, int blocks, double* uniforms) {
    const long long item = thread_index(first_block), shot = item / blocks;
    if (item >= count) return;
    const int block = skipped / 4 + item % blocks;
    mask a = block, b = identities[2 * shot + 1], c = identities[2 * shot], d = purpose;
    for (int round = 0; round < 10; ++round) {
        const mask next_a = __umul64hi(SECOND_FACTOR, c) ^ b ^ low_key;
        const mask next_c = __umul64hi(FIRST_FACTOR, a) ^ d ^ high_key;
        b = SECOND_FACTOR * c, d = FIRST_FACTOR * a, a = next_a, c = next_c;
        low_key += LOW_KEY_STEP, high_key += HIGH_KEY_STEP;
    }
    for (int at = 4 * block - skipped, end = min(at + 4, n); at < end; ++at, a = b, b = c, c = d)
        if (at >= 0) uniforms[shot * n + at] = (a >> 11) * 0x1p-53;
}
