// marginal: the table H_k[A] = Haf(X_k ∖ A), its update, and the candidates' weights.
//
// A table lists its subsets by size, then by rank. `starts` has a row for each k, with the index of
// each size's first subset. All kernels here know k photons, and concern photon k + 1.
#include "common.cuh"
#include "subsets.cuh"

struct Table {
    const cplx* entries;
    const long long* starts;
    Binomials choose;
    __device__ cdouble operator[](mask subset) const {
        return widen(entries[starts[size_of(subset)] + rank_of(subset, choose)]);
    }
};

__device__ inline mask subset_at(long long index, const long long* starts, int k, Binomials choose) {
    int size = 0;
    while (starts[size + 1] <= index) ++size;
    return unrank(index - starts[size], size, k, choose);
}

// Σ_B Per(S_AB) = ∏ sᵢ!/(sᵢ − αᵢ)!
__device__ inline double matchings(const mask* same, mask subset) {
    double result = 1;
    for (mask rest = subset; rest; rest &= rest - 1)
        result *= size_of(same[lowest(rest)] & ~(subset ^ rest));
    return result;
}

// One block for each (shot, part), which sums over `span` subsets of the k + 1 photons. Its
// k² + k + 1 sums are the Hermitian form, the extra weight of each occupied mode, and the constant.
// Each thread stages one subset in shared memory, and then each thread adds to its own sums.
extern "C" __global__ void marginal_sums(
    long long first_block, const cplx* w, int modes, const int* vertices, int n,
    const int* status, int k, const cplx* tables, long long table_size, const long long* starts,
    const double* factors, const long long* binomials, long long subsets, long long span, int parts,
    cdouble* sums) {
    const long long block = block_index(first_block), shot = block / parts;
    if (status[shot] != FINISHED) return;
    const int pitch = n + 3, tile = blockDim.x, me = threadIdx.x, count = k * k + k + 1;
    const int* prefix = vertices + shot * n;
    const Binomials choose{binomials};
    const Table table{tables + shot * table_size, starts + k * pitch, choose};
    cdouble* values = shared_memory;  // k × tile: H_k[A + j], or 0 for j in A
    double* weight = (double*)(values + k * tile);
    mask* staged = (mask*)(weight + tile);
    mask* same = staged + tile;
    for (int i = me; i < k; i += tile) same[i] = photons_in(prefix[i], prefix, k);
    for (int at = me; at < count; at += tile) sums[block * count + at] = {0, 0};

    const long long begin = block % parts * span, end = min(begin + span, subsets);
    for (long long first = begin; first < end; first += tile) {
        const int filled = min((long long)tile, end - first);
        __syncthreads();
        if (me < filled) {
            const mask subset = subset_at(first + me, starts + (k + 1) * pitch, k + 1, choose);
            const mask old = subset & below(k);
            staged[me] = subset;
            weight[me] = factors[(k + 1) * pitch + size_of(subset)] * matchings(same, old);
            if (subset != old) weight[me] *= squared(table[old]);
            for (int j = 0; j < k; ++j) {
                const bool used = subset == old && !((old >> j) & 1);
                values[j * tile + me] = used ? table[old | 1ull << j] : cdouble{0, 0};
            }
        }
        __syncthreads();
        for (int at = me; at < count; at += tile) {
            cdouble sum = sums[block * count + at];
            if (at < k * k) {
                const cdouble *left = values + at / k * tile, *right = values + at % k * tile;
                for (int t = 0; t < filled; ++t)
                    add_product(sum, left[t] * weight[t], conjugate(right[t]));
            } else if (at < k * k + k) {
                const mask together = same[at - k * k];
                const cplx* row = w + (long long)prefix[at - k * k] * modes;
                for (int t = 0; t < filled; ++t) {
                    if (!(together & staged[t])) continue;
                    cdouble entry = {0, 0};
                    for (int j = 0; j < k; ++j)
                        add_product(entry, widen(row[prefix[j]]), values[j * tile + t]);
                    // A collision raises sᵢ!/(sᵢ − αᵢ)! by this fraction.
                    const double gain =
                        size_of(together & staged[t]) / (size_of(together & ~staged[t]) + 1.0);
                    sum.re += weight[t] * gain * squared(entry);
                }
            } else {
                for (int t = 0; t < filled; ++t) sum.re += staged[t] >> k ? weight[t] : 0;
            }
            sums[block * count + at] = sum;
        }
    }
}

// One block for each shot. It adds up the parts in order, and its threads share the candidates.
extern "C" __global__ void marginal_weights(
    long long first_block, const cplx* w, int modes, const int* vertices, int n,
    const int* status, int k, const cdouble* sums, int parts, double* weights) {
    const long long shot = block_index(first_block);
    if (status[shot] != FINISHED) return;
    const int count = k * k + k + 1;
    const int* prefix = vertices + shot * n;
    cdouble* form = shared_memory;
    for (int at = threadIdx.x; at < count; at += blockDim.x) {
        cdouble sum = {0, 0};
        for (int part = 0; part < parts; ++part) sum = sum + sums[(shot * parts + part) * count + at];
        form[at] = sum;
    }
    __syncthreads();
    for (int mode = threadIdx.x; mode < modes; mode += blockDim.x) {
        auto edge = [&](int i) { return widen(w[(long long)prefix[i] * modes + mode]); };
        double weight = form[count - 1].re, collisions = 0;
        for (int i = 0; i < k; ++i) {
            cdouble row = {0, 0};
            for (int j = 0; j < k; ++j) add_product(row, form[i * k + j], conjugate(edge(j)));
            weight += (edge(i) * row).re;
            if (prefix[i] == mode) {
                weight += form[count - 1].re + (collisions ? 0 : form[k * k + i].re);
                ++collisions;
            }
        }
        weights[shot * modes + mode] = weight < 0 ? 0 : weight;
    }
}

// One thread for each (shot, subset):
//     H_{k+1}[A + new] = H_k[A]        H_{k+1}[A] = Σ_{j∉A} W[l, x_j]·H_k[A + j]
extern "C" __global__ void marginal_advance(
    long long first_block, long long count, const cplx* w, int modes, const int* vertices, int n,
    const int* status, int k, const cplx* tables, long long table_size, const long long* starts,
    const long long* binomials, long long subsets, cplx* next_tables) {
    const long long item = thread_index(first_block), shot = item / subsets;
    if (item >= count || status[shot] != FINISHED) return;
    const int* prefix = vertices + shot * n;
    const Binomials choose{binomials};
    const Table table{tables + shot * table_size, starts + k * (n + 3), choose};
    const mask subset = subset_at(item % subsets, starts + (k + 1) * (n + 3), k + 1, choose);
    cdouble entry = {0, 0};
    if (subset >> k) {
        entry = table[subset & below(k)];
    } else {
        const cplx* row = w + (long long)prefix[k] * modes;
        for (mask rest = below(k) ^ subset; rest; rest &= rest - 1)
            add_product(entry, widen(row[prefix[lowest(rest)]]), table[subset | 1ull << lowest(rest)]);
    }
    next_tables[item] = narrow(entry);
}
