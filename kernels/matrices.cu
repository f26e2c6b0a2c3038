// Check, scale and collect the small matrices that the sweep works on.
//
// A pitch is the distance between two shots' edges or loops. It is 0 where the shots share them.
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

// One warp for each shot. It scales the vertices by powers of two until each row's magnitudes add
// up to about √n. Beyond 64 vertices the range is tight: the edges must add up to 8, or the loop be 1.
extern "C" __global__ void balance(
    long long first_block, const cdouble* edges, long long edge_pitch, int kinds, int rank,
    const cdouble* loops, long long loop_pitch, int has_loops, int loops_by_position,
    const int* vertices, int n, double* scales) {
    const long long shot = block_index(first_block);
    const double tolerance = sizeof(real) == 4 || n > 64 ? 1.5 : 1e3;
    const double target = fmin(sqrt((double)n), 8.0), loop_weight = n > 64 ? 8 : 1;
    double* excess = (double*)shared_memory;
    edges += shot * edge_pitch, vertices += shot * n, scales += shot * n;
    int rounds = 0;
    for (; rounds < 40; ++rounds) {
        bool settled = true;
        for (int a = threadIdx.x; a < n; a += WARP) {
            const int loop = loops_by_position ? a : vertices[a];
            double total = has_loops ? loop_weight * magnitude(loops[shot * loop_pitch + loop]) : 0;
            for (int b = 0; b < n; ++b)
                if (b != a)
                    total += magnitude(edge(edges, kinds, rank, vertices[b], vertices[a])) * scales[b];
            excess[a] = total > 0 ? total * scales[a] / target : 1;
            settled = settled && excess[a] > 1 / tolerance && excess[a] < tolerance;
        }
        __syncwarp();
        if (__ballot_sync(ALL_LANES, !settled) == 0) break;
        for (int a = threadIdx.x; a < n; a += WARP) scales[a] /= sqrt(excess[a]);
        __syncwarp();
    }
    if (threadIdx.x != 0 || rounds == 0) return;
    double carried = 0;  // passing the remainder on keeps the product of the scales
    for (int a = 0; a < n; ++a) {
        const double exponent = log2(scales[a]) + carried, rounded = floor(exponent + 0.5);
        carried = exponent - rounded;
        scales[a] = ldexp(1.0, (int)rounded);
    }
}

// One block for each shot. It writes the scaled side × side matrix of the first side − 1 vertices,
// with their loops as the last row and column, and starts the table with Haf(∅) = 1.
extern "C" __global__ void collect_edges(
    long long first_block, const cdouble* edges, long long edge_pitch, int kinds, int rank,
    const cdouble* loops, long long loop_pitch, int has_loops, int loops_by_position,
    const int* vertices, int n, const double* scales, int side, cplx* matrices, cplx* tables,
    long long table_size) {
    const long long shot = block_index(first_block);
    edges += shot * edge_pitch, vertices += shot * n, scales += shot * n;
    for (int at = threadIdx.x; at < side * side; at += blockDim.x) {
        const int a = max(at / side, at % side), b = min(at / side, at % side);
        cdouble entry = {0, 0};
        if (a != b && vertices[b] != UNPLACED) {
            if (a == side - 1) {
                const int loop = loops_by_position ? b : vertices[b];
                if (has_loops) entry = loops[shot * loop_pitch + loop] * scales[b];
            } else if (vertices[a] != UNPLACED) {
                entry = edge(edges, kinds, rank, vertices[a], vertices[b]) * scales[a] * scales[b];
            }
        }
        matrices[shot * side * side + at] = narrow(entry);
    }
    if (threadIdx.x == 0) tables[shot * table_size] = {1, 0};
}

// One thread for each shot. It finds the loop hafnian of the vertices placed so far, from the
// cofactors of all but one. With a `tolerance`, that must have the modulus 1.
extern "C" __global__ void read_amplitude(
    long long first_block, long long count, const cdouble* edges, long long edge_pitch, int kinds,
    int rank, const cdouble* loops, long long loop_pitch, int has_loops, int loops_by_position,
    const int* vertices, int n, int* status, const double* scales, const cplx* cofactors,
    int position, int h, double tolerance, cdouble* amplitudes) {
    const long long shot = thread_index(first_block);
    if (shot >= count || status[shot] != FINISHED) return;
    edges += shot * edge_pitch, vertices += shot * n, scales += shot * n, cofactors += shot * (n + 1);
    const int kind = vertices[position];
    cdouble total = {0, 0};
    if (kind == UNPLACED) total = widen(cofactors[position ^ 1]);
    if (kind != UNPLACED && has_loops) {
        const cdouble loop = loops[shot * loop_pitch + (loops_by_position ? position : kind)];
        total = loop * scales[position] * widen(cofactors[n]);
    }
    for (int other = 0; kind != UNPLACED && other < 2 * h + 2; ++other) {
        if (other == position) continue;
        const cdouble weight = edge(edges, kinds, rank, kind, vertices[other]) * scales[position];
        add_product(total, weight * scales[other], widen(cofactors[other]));
    }
    amplitudes[shot] = total;
    if (tolerance > 0 && fabs(sqrt(squared(total)) - 1) > tolerance) status[shot] = LOST_DIGITS;
}
