// Permanents by Glynn's formula, as `_backends/tasks/permanent.py` sets it up:
//
//     2ⁿ⁻¹·Per A = Σ_δ (∏ᵢ δᵢ)·∏ⱼ Σᵢ δᵢ·A[i, j],    over the signs δᵢ = ±1 with δ₀ = 1
//
// c equal rows form one "digit" k = 0 … c, the number of their minus signs. It adds c − 2k times
// the row to the column sums, and has the weight (−1)ᵏ·C(c, k). A "state" of some digits gives each
// a value, and is numbered in mixed radix.
//
// A block takes one part of one matrix's sum. The states of the low digits go to a warp's lanes.
// Those of the middle digits go to a thread's registers, where each has a "chain" of products. Each
// warp runs through some states of the high digits. So a term costs one addition and one product
// for each column, and all its operands are in shared memory.
#include "common/common.cuh"

// A thread has so many chains, and a block at most so many threads.
constexpr int CHAINS = 8, MOST_THREADS = 128;

// One n × n matrix. Row 0 is the one whose sign is fixed, and each further row is that of a digit.
// `copies` has each digit's c, or 0 if it is unused.
struct Digits {
    const cdouble* rows;
    const int* copies;
    const long long* binomials;
    int n;

    // Return the end of the longest run of digits from `first` that has at most `most` states.
    __device__ int run(int first, int most) const {
        for (int states = 1; first < n && copies[first] && states * (copies[first] + 1) <= most;)
            states *= copies[first++] + 1;
        return first;
    }
    __device__ double weight(int digit, int k) const {
        return (double)binomials[BINOMIAL_PITCH * copies[digit] + k] * (1 - 2 * (k & 1));
    }
    // Return the weight of one state of the digits from `first` to before `end`. It is 0 for a
    // state beyond their last, which only fills up the lanes or the chains.
    __device__ double weight(int first, int end, int state) const {
        double product = 1;
        for (int digit = first; digit < end; state /= copies[digit++] + 1)
            product *= weight(digit, state % (copies[digit] + 1));
        return state ? 0 : product;
    }
    // Return what one state of these digits adds to a column's sum.
    __device__ cdouble column_sum(int first, int end, int state, int column) const {
        cdouble sum = {0, 0};
        for (int digit = first; digit < end; state /= copies[digit++] + 1) {
            const int k = state % (copies[digit] + 1);
            sum = sum + rows[digit * n + column] * (double)(copies[digit] - 2 * k);
        }
        return sum;
    }
};

// Sum the terms of some parts of each matrix. `rows` is matrices × n × n, and `copies` is matrices
// × n. A sum has `parts` parts, of which this grid takes `launched_parts` from `first_part` on,
// with a block for each. Every warp writes two `results`: its Σ term, and its Σ|term|².
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 4) glynn_sums(
    long long first_block, const cdouble* rows, const int* copies, const long long* binomials, int n,
    long long first_part, int launched_parts, long long parts, cdouble* results) {
    const long long matrix = block_index(first_block) / launched_parts;
    const long long part = first_part + block_index(first_block) % launched_parts;
    const Digits digits = {rows + matrix * n * n, copies + matrix * n, binomials, n};
    const int warps = blockDim.x / WARP;
    cdouble* low = shared_memory;  // columns × lanes
    cdouble* middle = low + n * WARP;  // columns × chains
    cdouble* shifts = middle + n * (CHAINS + warp());  // what the high digits add to each column
    double* weights = (double*)(middle + n * (CHAINS + warps));  // of the chains
    double* factors = weights + CHAINS + n * warp();  // c − 2k of the high digits

    const int first_middle = digits.run(1, WARP), first_high = digits.run(first_middle, CHAINS);
    for (int at = threadIdx.x; at < n * WARP; at += blockDim.x)
        low[at] = digits.column_sum(1, first_middle, at % WARP, at / WARP);
    for (int at = threadIdx.x; at < n * CHAINS; at += blockDim.x)
        middle[at] = digits.column_sum(first_middle, first_high, at % CHAINS, at / CHAINS);
    if (threadIdx.x < CHAINS) weights[lane()] = digits.weight(first_middle, first_high, lane());
    const double own_weight = digits.weight(1, first_middle, lane());

    // Each lane keeps the values of up to two high digits. It counts down the states until each
    // changes next, which saves a division for every state.
    long long states = 1, strides[2] = {1, 1};
    int end_high = first_high;
    for (; end_high < n && digits.copies[end_high]; states *= digits.copies[end_high++] + 1) {
        if (end_high == first_high + lane()) strides[0] = states;
        if (end_high == first_high + lane() + WARP) strides[1] = states;
    }
    const long long each = (states + parts * warps - 1) / (parts * warps);
    const long long first = (part * warps + warp()) * each, end = min(states, first + each);
    long long waits[2];
    int values[2], counts[2];
#pragma unroll
    for (int half = 0; half < 2; ++half) {
        const int digit = first_high + lane() + half * WARP;
        counts[half] = digit < end_high ? digits.copies[digit] : 0;
        values[half] = first / strides[half] % (counts[half] + 1);
        waits[half] = strides[half] - first % strides[half];
    }
    __syncthreads();

    cdouble total = {0, 0};
    double squares = 0;
    for (long long state = first; state < end; ++state) {
        double weight = 1;
#pragma unroll
        for (int half = 0; half < 2; ++half) {
            if (!counts[half]) continue;
            const int digit = first_high + lane() + half * WARP;
            factors[digit] = counts[half] - 2 * values[half];
            weight *= digits.weight(digit, values[half]);
            if (--waits[half]) continue;
            waits[half] = strides[half];
            values[half] = values[half] == counts[half] ? 0 : values[half] + 1;
        }
        // Multiply the weights of all lanes' digits together.
        for (int distance = WARP / 2; distance; distance /= 2)
            weight *= __shfl_xor_sync(ALL_LANES, weight, distance);
        __syncwarp();
        for (int column = lane(); column < n; column += WARP) {
            cdouble sum = digits.rows[column];
            for (int digit = first_high; digit < end_high; ++digit) {
                const cdouble entry = digits.rows[digit * n + column];
                sum = {fma(entry.re, factors[digit], sum.re), fma(entry.im, factors[digit], sum.im)};
            }
            shifts[column] = sum;
        }
        __syncwarp();

        cdouble products[CHAINS];
        weight *= own_weight;
#pragma unroll
        for (int chain = 0; chain < CHAINS; ++chain) products[chain] = {weight * weights[chain], 0};
#pragma unroll 2
        for (int column = 0; column < n; ++column) {
            const cdouble sum = low[column * WARP + lane()] + shifts[column];
#pragma unroll
            for (int chain = 0; chain < CHAINS; ++chain)
                products[chain] = products[chain] * (sum + middle[column * CHAINS + chain]);
        }
#pragma unroll
        for (int chain = 0; chain < CHAINS; ++chain)
            total = total + products[chain], squares += squared(products[chain]);
    }
    total = warp_sum(total), squares = warp_sum(squares);
    if (lane() < 2)
        results[2 * (block_index(first_block) * warps + warp()) + lane()] =
            lane() ? cdouble{squares, 0} : total;
}
