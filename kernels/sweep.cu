// The sweep: a hafnian and all its cofactors, without subtraction.
//
//     D[T + pair of v][v] = Σ_{w ∈ T + sources} edges[partner of v, w]·D[T][w]
//
// A thread takes one subset T of the h pairs, and extends it by each pair that it lacks. A layer
// holds the subsets of one size as [vertex of T][rank of T], so neighbouring threads read
// neighbouring entries. Each entry is one thread's sum in a fixed order, so results repeat exactly.
#include "common.cuh"
#include "subsets.cuh"

constexpr int LOOP = 3, SWEEP = 4;  // otherwise the step is a CLOSE
constexpr int TILE = 4;             // pairs that are extended in one pass over a row

struct Sweep {
    const cplx* matrix;  // side × side, in shared memory
    cplx* table;
    cplx* cofactors;
    int op, u, h, has_loops, n;
    Binomials choose;

    __device__ int side() const { return 2 * h + 3; }
    // The first position of the bit-th pair, not counting u's own.
    __device__ int position(int bit) const { return 2 * (bit + (bit >= u / 2)); }

    __device__ void extend(int size, long long rank, const cplx* layer, cplx* next) const {
        const mask subset = unrank(rank, size, h, choose);
        const long long here = choose(h, size), ahead = choose(h, size + 1);
        const long long without_u = subset + (subset >> (u / 2) << (u / 2));
        const long long with_u = without_u + (1ll << (u / 2));
        const int star = side() - 1;

        auto for_each_entry = [&](auto&& use) {
            use(op == LOOP ? star : u, table[without_u]);
            if (has_loops && op != LOOP) use(star, table[with_u]);
            const cplx* entry = layer + rank;
            for (mask rest = subset; rest; rest &= rest - 1, entry += 2 * here) {
                use(position(lowest(rest)), entry[0]);
                use(position(lowest(rest)) + 1, entry[here]);
            }
        };

        mask missing = below(h) ^ subset;
        for (int left = h - size; left > 0; left -= TILE) {
            int bits[TILE], columns[TILE];
            cplx sums[TILE][2] = {};
#pragma unroll
            for (int t = 0; t < TILE; ++t) {
                bits[t] = lowest(missing), columns[t] = position(bits[t]);
                missing &= missing - 1;
            }
            for_each_entry([&](int w, cplx entry) {
                const cplx* row = matrix + w * side();
#pragma unroll
                for (int t = 0; t < TILE; ++t) {
                    if (t >= left) continue;
                    add_product(sums[t][0], row[columns[t] + 1], entry);
                    add_product(sums[t][1], row[columns[t]], entry);
                }
            });
#pragma unroll
            for (int t = 0; t < TILE; ++t) {
                if (t >= left) continue;
                const long long slot = 2 * size_of(subset & below(bits[t]));
                cplx* target = next + slot * ahead + rank_of(subset | 1ull << bits[t], choose);
                target[0] = sums[t][0];
                target[ahead] = sums[t][1];
            }
        }

        if (op != SWEEP) {
            const cplx* row = matrix + (op == LOOP ? u : u ^ 1) * side();
            cplx closed = {0, 0};
            for_each_entry([&](int w, cplx entry) { add_product(closed, row[w], entry); });
            table[with_u] = closed;
        } else if (size == h) {
            for_each_entry([&](int w, cplx entry) { cofactors[w == star ? n : w] = entry; });
        }
    }
};

__device__ inline cplx* load_matrix(const cplx* matrices, long long shot, int side) {
    cplx* matrix = (cplx*)shared_memory;
    for (int at = threadIdx.x; at < side * side; at += blockDim.x)
        matrix[at] = matrices[shot * side * side + at];
    __syncthreads();
    return matrix;
}

// The launch bounds ask for just two blocks at a time, which leaves registers for the whole tile.

// Many small shots side by side: one block takes a shot through all its layers. They stay in shared
// memory if `in_shared` is set.
extern "C" __global__ void __launch_bounds__(256, 2) sweep_shots(
    long long first_block, const cplx* matrices, cplx* tables, long long table_size,
    cplx* cofactors, int n, const int* status, int op, int u, int h, int has_loops,
    const long long* binomials, cplx* layers, long long layer_size, int in_shared) {
    const long long shot = block_index(first_block);
    if (status[shot] != FINISHED) return;
    cplx* matrix = load_matrix(matrices, shot, 2 * h + 3);
    const Sweep sweep{matrix, tables + shot * table_size, cofactors + shot * (n + 1),
                      op, u, h, has_loops, n, Binomials{binomials}};
    layers = in_shared ? matrix + sweep.side() * sweep.side() : layers + shot * 2 * layer_size;
    for (int size = 0; size <= h; ++size) {
        for (int rank = threadIdx.x; rank < sweep.choose(h, size); rank += blockDim.x)
            sweep.extend(size, rank, layers + size % 2 * layer_size, layers + (1 - size % 2) * layer_size);
        __syncthreads();  // the next layer reads this one's results
    }
}

// Large shots: one launch does one layer, spread over `blocks` blocks for each shot.
extern "C" __global__ void __launch_bounds__(256, 2) sweep_layer(
    long long first_block, const cplx* matrices, cplx* tables, long long table_size,
    cplx* cofactors, int n, const int* status, int op, int u, int h, int has_loops,
    const long long* binomials, cplx* layers, long long layer_size, int size, long long blocks) {
    const long long block = block_index(first_block), shot = block / blocks;
    if (status[shot] != FINISHED) return;
    const Sweep sweep{load_matrix(matrices, shot, 2 * h + 3), tables + shot * table_size,
                      cofactors + shot * (n + 1), op, u, h, has_loops, n, Binomials{binomials}};
    const long long rank = block % blocks * blockDim.x + threadIdx.x;
    layers += shot * 2 * layer_size;
    if (rank < sweep.choose(h, size))
        sweep.extend(size, rank, layers + size % 2 * layer_size, layers + (1 - size % 2) * layer_size);
}
