// Place one photon of each shot. The random numbers are the same as on the CPU.
#include "common.cuh"

__device__ inline void settle(
    int* vertices, int n, int position, int mode, int collision_free, int* status) {
    for (int other = 0; collision_free && other < n; ++other)
        if (other != position && vertices[other] == mode) *status = COLLIDED;
    vertices[position] = mode;
}

// One thread for each shot. Pólya's urn has a ticket for each mode and for each photon so far.
extern "C" __global__ void add_photon(
    long long first_block, long long count, int modes, int* vertices, int n, int* status,
    const double* uniforms, int position, int collision_free) {
    const long long shot = thread_index(first_block);
    if (shot >= count || status[shot] != FINISHED) return;
    const int ticket = uniforms[shot * n + position] * (modes + position);
    const int mode = ticket < modes ? ticket : vertices[shot * n + ticket - modes];
    settle(vertices + shot * n, n, position, mode, collision_free, status + shot);
}

// One block for each shot, whose threads share the candidates l, with the weights
// |loops[l]·cofactors[n] + Σ_w edges[w, l]·cofactors[w]|². `loops` may be empty. With a rank, the
// cofactors are first gathered on the columns of F, and `output_edges` holds those columns.
extern "C" __global__ void weigh_candidates(
    long long first_block, const cplx* output_edges, int modes, const cdouble* edges, int rank,
    const cdouble* loops, long long loop_pitch, int has_loops, const int* vertices, int n,
    const int* status, double* scales, const cplx* cofactors, int position, int h, double* weights) {
    const long long shot = block_index(first_block);
    if (status[shot] != FINISHED) return;
    vertices += shot * n, scales += shot * n, cofactors += shot * (n + 1);
    const int others = 2 * h + 2, terms = rank ? rank : others;
    cdouble* wide = shared_memory;
    cplx* coefficients = (cplx*)(wide + terms + 1);
    for (int term = threadIdx.x; term <= terms; term += blockDim.x) {
        cdouble total = {0, 0};
        if (term == terms) {
            if (has_loops) total = widen(cofactors[n]);
        } else if (rank) {
            for (int w = 0; w < others; ++w)
                if (w != position)
                    add_product(
                        total, edges[(long long)vertices[w] * rank + term],
                        widen(cofactors[w]) * scales[w]);
        } else if (term != position) {
            total = widen(cofactors[term]) * scales[term];
        }
        wide[term] = total;
    }
    __syncthreads();
    for (int term = threadIdx.x; term <= terms; term += blockDim.x) {
        double size = 0;
        for (int other = 0; other <= terms; ++other) size += magnitude(wide[other]);
        coefficients[term] = narrow(wide[term] * (1 / size));
        if (term == 0) scales[position] = 1 / size;
    }
    __syncthreads();
    for (int mode = threadIdx.x; mode < modes; mode += blockDim.x) {
        cplx amplitude = {0, 0};
        if (has_loops) amplitude = narrow(loops[shot * loop_pitch + mode]) * coefficients[terms];
        for (int term = 0; term < terms; ++term) {
            if (!rank && term == position) continue;
            const long long row = (long long)(rank ? term : vertices[term]) * modes;
            add_product(amplitude, output_edges[row + mode], coefficients[term]);
        }
        weights[shot * modes + mode] = squared(amplitude);
    }
}

// One warp for each shot. Each lane sums a run of weights, and the lane whose run holds the target
// searches it. The photon's scale then brings the shot's amplitude back to 1.
extern "C" __global__ void choose_mode(
    long long first_block, const double* weights, int modes, int* vertices, int n, int* status,
    double* scales, const double* uniforms, int position, int collision_free) {
    const long long shot = block_index(first_block);
    if (status[shot] != FINISHED) return;
    const int lane = threadIdx.x, each = (modes + WARP - 1) / WARP;
    const int begin = lane * each, end = min(begin + each, modes);
    weights += shot * modes;
    double own = 0;
    for (int mode = begin; mode < end; ++mode) own += weights[mode];
    double through = own;
    for (int distance = 1; distance < WARP; distance *= 2) {
        const double before = __shfl_up_sync(ALL_LANES, through, distance);
        if (lane >= distance) through += before;
    }
    const double total = __shfl_sync(ALL_LANES, through, WARP - 1);
    const double target = uniforms[shot * n + position] * total;
    const unsigned possible = __ballot_sync(ALL_LANES, own > 0);
    const unsigned past = __ballot_sync(ALL_LANES, own > 0 && through > target);
    if (!(total > 0 && isfinite(total))) {
        if (lane == 0) status[shot] = OUT_OF_RANGE;
        return;
    }
    if (lane != (past ? __ffs(past) - 1 : 31 - __clz(possible))) return;
    double remaining = target - (through - own);
    int chosen = begin;
    for (int mode = begin; mode < end; ++mode) {
        if (weights[mode] <= 0) continue;
        chosen = mode;
        if (weights[mode] > remaining) break;
        remaining -= weights[mode];
    }
    scales[shot * n + position] /= sqrt(weights[chosen]);
    settle(vertices + shot * n, n, position, chosen, collision_free, status + shot);
}
