// The sweep with equal pairs counted, in double precision.
//
// A subset holds 0 … c copies of each distinct pair, and is indexed in mixed radix. Dividing every
// entry by the factorials of those counts removes the multiplicities from the recurrence.
#include "common.cuh"

// What a shot's pairs are. Slots 2p and 2p + 1 are the ends of pair p; u and the loops follow.
// It takes 3·most + 2 ints, for at most `most` distinct pairs.
struct Pairing {
    int *distinct, *counts, *positions;  // positions[slot] holds that slot's kind of vertex
    __device__ Pairing(int* all, long long shot, int most)
        : distinct(all + shot * (3 * most + 2)), counts(distinct + 1), positions(counts + most) {}
    __device__ int slots() const { return 2 * *distinct; }
    __device__ long long stride(int pair) const {
        long long product = 1;
        for (int lower = 0; lower < pair; ++lower) product *= counts[lower] + 1;
        return product;
    }
};

__device__ inline cdouble dot(const cdouble* edges, const cdouble* row, int used) {
    cdouble total = {0, 0};
    for (int slot = 0; slot < used; ++slot) add_product(total, edges[slot], row[slot]);
    return total;
}

// One thread for each shot. It matches the two commonest kinds until none is left, fills the slots'
// (2·most + 2)² matrix, and leaves the one scale that all vertices got in its last entry.
extern "C" __global__ void pair_up(
    long long first_block, long long count, const cdouble* edges, long long edge_pitch, int kinds,
    int rank, const cdouble* loops, long long loop_pitch, int has_loops, const int* vertices, int n,
    const int* status, int u, int h, int most, int* copies, int* pairings, cdouble* matrices) {
    const long long shot = thread_index(first_block);
    if (shot >= count || status[shot] != FINISHED) return;
    const Pairing pairing(pairings, shot, most);
    edges += shot * edge_pitch, vertices += shot * n, copies += shot * n;
    for (int position = 0; position < 2 * h + 2; ++position) {
        copies[position] = 0;
        if (position / 2 == u / 2) continue;
        int first = 0;
        while (vertices[first] != vertices[position] || first / 2 == u / 2) ++first;
        ++copies[first];
    }
    int distinct = 0;
    for (int unpaired = h; unpaired; ++distinct) {
        int a = u, b = u;
        for (int position = 0; position < 2 * h + 2; ++position) {
            if (copies[position] > copies[a]) b = a, a = position;
            else if (copies[position] > copies[b]) b = position;
        }
        int taken = copies[b];
        if (taken == 0) b = a, taken = copies[a] / 2;
        copies[a] -= taken, copies[b] -= taken, unpaired -= taken;
        pairing.positions[2 * distinct] = a, pairing.positions[2 * distinct + 1] = b;
        pairing.counts[distinct] = taken;
    }
    *pairing.distinct = distinct;
    pairing.positions[2 * distinct] = u;

    const int slots = 2 * distinct, side = 2 * most + 2;
    cdouble* matrix = matrices + shot * side * side;
    double strength = 0;
    for (int a = 0; a <= slots; ++a) {
        const long long kind = vertices[pairing.positions[a]];
        double largest = 0;
        for (int b = 0; b <= slots; ++b) {
            matrix[a * side + b] = edge(edges, kinds, rank, kind, vertices[pairing.positions[b]]);
            largest = fmax(largest, magnitude(matrix[a * side + b]));
        }
        const cdouble loop = has_loops ? loops[shot * loop_pitch + kind] : cdouble{0, 0};
        matrix[a * side + slots + 1] = loop;
        strength = fmax(strength, largest + magnitude(loop) * magnitude(loop) / (h + 1));
    }
    const double scale = strength > 0 ? 1 / sqrt(strength) : 1;
    for (int a = 0; a <= slots; ++a)
        for (int b = 0; b <= slots + 1; ++b)
            matrix[a * side + b] = matrix[a * side + b] * (b <= slots ? scale * scale : scale);
    matrix[side * side - 1] = {scale, 0};
}

// A shot's memory: L[S], then E[S], then the rows of D[S][v] and, with loops, of O[S][v].
struct Tables {
    cdouble *table, *with_u, *rows, *open_rows;
    __device__ Tables(cdouble* all, long long shot, long long size, int most, int has_loops)
        : table(all + shot * size * (2 + 2 * most * (1 + has_loops))), with_u(table + size),
          rows(with_u + size), open_rows(rows + 2 * most * size) {}
};

// One warp for each shot, whose lanes share a row's vertices. A shot goes through one sweep that
// closes each distinct pair, then one with u. Their rows are numbered in that order, so that a
// launch can do just those from `begin` to `end`.
extern "C" __global__ void repeated_sweep(
    long long first_block, const int* status, int has_loops, int most, int* pairings,
    const cdouble* matrices, cdouble* memory, long long table_size, long long begin, long long end) {
    const long long shot = block_index(first_block);
    if (status[shot] != FINISHED) return;
    const Pairing pairing(pairings, shot, most);
    const Tables t(memory, shot, table_size, most, has_loops);
    const int slots = pairing.slots(), side = 2 * most + 2, star = slots + 1;
    const cdouble* matrix = matrices + shot * side * side;
    if (begin == 0 && threadIdx.x == 0) t.table[0] = {1, 0};
    for (int u = 0; u <= slots; u += 2) {
        const bool closes = u < slots;
        const int used = min(u + 2, slots);
        const long long below = pairing.stride(u / 2);
        const long long size = closes ? below * pairing.counts[u / 2] : below;
        const long long stop = min(size, end - (below - 1));
        for (long long index = max(0ll, begin - (below - 1)); index < stop; ++index) {
            __syncwarp();
            for (int v = threadIdx.x; v < used; v += WARP) {
                const long long stride = pairing.stride(v / 2), fewer = index - stride;
                const cdouble* edges = matrix + (v ^ 1) * side;
                cdouble entry = {0, 0}, open_entry = {0, 0};
                if (index / stride % (pairing.counts[v / 2] + 1)) {
                    entry = edges[u] * t.table[fewer] + dot(edges, t.rows + fewer * used, used);
                    if (has_loops) {
                        add_product(entry, edges[star], t.with_u[fewer]);
                        open_entry = edges[star] * t.table[fewer] +
                                     dot(edges, t.open_rows + fewer * used, used);
                    }
                }
                t.rows[index * used + v] = entry;
                if (has_loops) t.open_rows[index * used + v] = open_entry;
            }
            __syncwarp();
            if (threadIdx.x != 0) continue;
            const cdouble *from_u = matrix + u * side, *from_partner = from_u + side;
            cdouble with_u = {0, 0};
            if (has_loops)
                with_u = from_u[star] * t.table[index] + dot(from_u, t.open_rows + index * used, used);
            t.with_u[index] = with_u;
            if (closes) {
                const cdouble closed = from_partner[u] * t.table[index] + from_partner[star] * with_u +
                                       dot(from_partner, t.rows + index * used, used);
                t.table[index + below] = closed * (1.0 / (index / below + 1));
            }
        }
    }
}

// One thread for each shot. It takes out the factorials and the common scale, so that the results
// are plain cofactors of vertices with their own scales.
extern "C" __global__ void repeated_cofactors(
    long long first_block, long long count, const int* status, int has_loops, int most,
    int* pairings, cdouble* memory, long long table_size, int n, int u, int h,
    const cdouble* matrices, const double* scales, cdouble* cofactors) {
    const long long shot = thread_index(first_block);
    if (shot >= count || status[shot] != FINISHED) return;
    const Pairing pairing(pairings, shot, most);
    const Tables t(memory, shot, table_size, most, has_loops);
    const int slots = pairing.slots();
    const long long last = pairing.stride(slots / 2) - 1;
    cofactors += shot * (n + 1), scales += shot * n;
    for (int position = 0; position < n; ++position) cofactors[position] = {0, 0};
    cofactors[u] = t.table[last];
    double log_factor = 0;
    for (int slot = 0; slot < slots; ++slot) {
        cdouble& cofactor = cofactors[pairing.positions[slot]];
        cofactor = cofactor + t.rows[last * slots + slot];
        log_factor += lgamma(pairing.counts[slot / 2] + 1.0) / 2;
    }
    const double common = matrices[(shot + 1) * (2 * most + 2) * (2 * most + 2) - 1].re;
    for (int position = 0; position < 2 * h + 2; ++position)
        if (position != (u ^ 1)) log_factor += log(scales[position] / common);
    const double root = exp(log_factor / 2);  // the whole factor may be out of range
    for (int position = 0; position < 2 * h + 2; ++position)
        cofactors[position] = cofactors[position] * root * (root * common / scales[position]);
    cofactors[n] = t.with_u[last] * root * root;
}
