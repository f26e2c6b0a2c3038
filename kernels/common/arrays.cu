// Small kernels that make and check the arrays that the other kernels read.
#include "common/common.cuh"

// |z|, or up to 9% more.
__device__ inline double modulus(cdouble z) {
    return fmax(fabs(z.re), fabs(z.im)) + 0.4143 * fmin(fabs(z.re), fabs(z.im));
}

// One warp surveys each matrix, and its lanes share out the rows. `gpugbs/_backends/survey.py`
// explains the two results. The first is the asymmetry, or −1 if an entry is not finite. The second
// bounds the size of the hafnian's terms, and is 0 where they have one sign and stay in range.
extern "C" __global__ void measure_asymmetry(
    long long first_block, const cdouble* matrices, int n, int has_loops, double of_entry,
    double of_rows, double of_one, double of_largest, double reach, double* result) {
    const long long item = block_index(first_block);
    const cdouble* matrix = matrices + item * n * n;
    const double least = 1 / reach;
    double worst = 0, largest = 0, log_size = 0;
    int not_finite = 0, may_lose = 0, has_empty_row = 0;
    for (long long i = threadIdx.x; i < n; i += WARP) {
        double row_worst = 0, row_largest = 0, total = 0, largest_edge = 0;
        for (long long j = 0; j < n; ++j) {
            const cdouble z = matrix[i * n + j], difference = z - matrix[j * n + i];
            const double entry = modulus(z), gap = modulus(difference);
            not_finite |= !isfinite(magnitude(difference));
            may_lose |= z.im != 0 || !(z.re == 0 || (least < z.re && z.re < reach));
            row_largest = fmax(row_largest, entry);
            if (gap > of_entry * entry) row_worst = fmax(row_worst, gap);
            if (j != i) total += entry, largest_edge = fmax(largest_edge, entry);
        }
        largest = fmax(largest, row_largest);
        if (row_worst > of_rows * row_largest) worst = fmax(worst, row_worst);
        const double loop = has_loops ? modulus(matrix[i * n + i]) : 0;
        const double factor = loop + sqrt(fmin(total, 0.391 * total + 0.831 * largest_edge));
        if (factor > 0) log_size += log(factor);
        else has_empty_row = 1;
    }
    worst = warp_max(worst), largest = warp_max(largest), log_size = warp_sum(log_size);
    not_finite = warp_max(not_finite), may_lose = warp_max(may_lose);
    has_empty_row = warp_max(has_empty_row);
    if (threadIdx.x == 0) {
        result[2 * item] = not_finite ? -1 : worst > fmin(of_one, of_largest * largest) ? worst : 0;
        result[2 * item + 1] = may_lose && !has_empty_row ? fmax(exp(log_size), 1e-290) : 0;
    }
}

// Copy the edges to the output modes into contiguous rows in the job's precision, as draws read
// them. The source has an entry at row·row_step + mode·mode_step, so the copy can transpose it. A
// thread takes one of the `count` entries.
extern "C" __global__ void lay_out_outputs(
    long long first_block, long long count, const cdouble* edges, int modes, long long row_step,
    long long mode_step, cplx* output_edges) {
    const long long at = thread_index(first_block);
    if (at < count)
        output_edges[at] = narrow(edges[at / modes * row_step + at % modes * mode_step]);
}

// Fill `uniforms`, which is shots × n, with the random numbers that `_core/random.py` makes on the
// host. They are each shot's numbers from index `skipped` on.
//
// The generator is Philox4x64-10, which turns a key and a counter into four numbers. A thread makes
// one such block of four, and each shot needs `blocks` of them. `identities` is shots × 2, with
// each shot's number and attempt.
extern "C" __global__ void fill_uniforms(
    long long first_block, long long count, const long long* identities, mask low_key,
    mask high_key, long long purpose, int skipped, int n, int blocks, double* uniforms) {
    const long long item = thread_index(first_block), shot = item / blocks;
    if (item >= count) return;
    const int block = skipped / 4 + item % blocks;
    // The counter is (block, attempt, shot, purpose).
    mask a = block, b = identities[2 * shot + 1], c = identities[2 * shot], d = purpose;
    for (int round = 0; round < 10; ++round) {
        const mask next_a = __umul64hi(SECOND_FACTOR, c) ^ b ^ low_key;
        const mask next_c = __umul64hi(FIRST_FACTOR, a) ^ d ^ high_key;
        b = SECOND_FACTOR * c, d = FIRST_FACTOR * a, a = next_a, c = next_c;
        low_key += LOW_KEY_STEP, high_key += HIGH_KEY_STEP;
    }
    // Write those of the four that are wanted. The top 53 bits of each give a double in [0, 1).
    for (int at = 4 * block - skipped, end = min(at + 4, n); at < end; ++at, a = b, b = c, c = d)
        if (at >= 0) uniforms[shot * n + at] = (a >> 11) * 0x1p-53;
}
