// marginal-polyspace: Theorem 1 summed as it stands, with no table and no list of subsets.
#include "common.cuh"
#include "subsets.cuh"
#include "small.cuh"

// Haf of W restricted to the photons in `subset`. `matrix` is the warp's shared scratch.
__device__ inline cdouble hafnian_of(
    mask subset, const int* photons, const cplx* w, int modes, cdouble* matrix) {
    const int n = size_of(subset);
    auto mode_of = [&](int member) {
        mask rest = subset;
        for (int skipped = 0; skipped < member; ++skipped) rest &= rest - 1;
        return photons[lowest(rest)];
    };
    __syncwarp();
    for (int at = threadIdx.x; at < n * n; at += WARP) {
        const cplx entry = w[(long long)mode_of(at / n) * modes + mode_of(at % n)];
        matrix[at] = at / n == at % n ? cdouble{0, 0} : widen(entry);
    }
    __syncwarp();
    return small_hafnian(matrix, n);
}

// One warp for each (shot, candidate, part). It unranks A, runs over the B that can match A, and
// adds G·Σ_B Per(S_AB)·Haf(e)·conj Haf(e′) to its part's sum. The candidate is photon k of k.
extern "C" __global__ void polyspace_terms(
    long long first_block, const cplx* w, int modes, const int* vertices, int n,
    const int* status, int k, int size, long long first_rank, int ranks, double factor,
    const long long* binomials, double* sums, int parts) {
    const long long block = block_index(first_block), weight = block / ranks, shot = weight / modes;
    const int part = block % ranks;
    if (status[shot] != FINISHED) return;
    cdouble* matrix = shared_memory;
    mask* same = (mask*)(matrix + k * k);
    int* photons = (int*)(same + k);
    for (int i = threadIdx.x; i < k; i += WARP)
        photons[i] = i == k - 1 ? weight % modes : vertices[shot * n + i];
    __syncwarp();
    for (int i = threadIdx.x; i < k; i += WARP) same[i] = photons_in(photons[i], photons, k);
    __syncwarp();

    const mask a = unrank(first_rank + part, size, k, Binomials{binomials});
    mask free = 0;  // B can differ from A only in modes that A holds in part
    for (int i = 0; i < k; ++i) free |= (mask)((same[i] & a) && (same[i] & ~a)) << i;
    const cdouble left = hafnian_of(below(k) ^ a, photons, w, modes, matrix);
    double total = 0;
    for (mask choice = free;; choice = (choice - 1) & free) {
        const mask b = (a & ~free) | choice;
        const double permanent = collision_permanent(same, a, b);
        if (permanent != 0) {
            const cdouble right = b == a ? left : hafnian_of(below(k) ^ b, photons, w, modes, matrix);
            total += permanent * (left * conjugate(right)).re;
        }
        if (choice == 0) break;
    }
    if (threadIdx.x == 0) sums[weight * parts + part] += factor * total;
}

// One thread for each (shot, candidate). It adds up the parts, and clears them for the next photon.
extern "C" __global__ void polyspace_weights(
    long long first_block, long long count, double* sums, int parts, double* weights) {
    const long long weight = thread_index(first_block);
    if (weight >= count) return;
    double total = 0;
    for (int part = 0; part < parts; ++part) {
        total += sums[weight * parts + part];
        sums[weight * parts + part] = 0;
    }
    weights[weight] = total < 0 ? 0 : total;
}
