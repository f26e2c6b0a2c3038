// marginal-polyspace: Theorem 1 summed for each candidate, with no table and no list of subsets.
//
// Per(S_AB) is 0 unless B holds the same modes as A, and then the two hafnians are equal. So one A
// stands for all such subsets, and collisions make a launch shorter.
#include "common.cuh"
#include "quads.cuh"
#include "shots.cuh"
#include "subsets.cuh"
#include "small.cuh"

constexpr int PARTS = 64;  // of each candidate's sum

// How many subsets hold the same modes as A. It is 0 unless A holds the first photons of each.
template <class Same> __device__ inline int equivalents(Same same, unsigned a) {
    int count = 1;
    for (unsigned rest = a; rest; rest &= rest - 1) {
        const unsigned all = same(lowest(rest)), earlier = all & ((rest & (0 - rest)) - 1);
        if (earlier & ~a) return 0;
        count = count * size_of(all ^ earlier) / (size_of(earlier) + 1);
    }
    return count;
}

// One warp for each (shot, group of candidates, part). Its lanes share the subsets A of one size,
// among the k photons and the candidate, and `lanes` of them share a candidate.
extern "C" __global__ void __launch_bounds__(32, 16) polyspace_terms(
    long long first_block, Shots shots, Prefixes known, int size, int first_rank, int end_rank,
    int parts, int groups, int lanes, double factor, double* sums) {
    const long long block = block_index(first_block), shot = block / parts / groups;
    if (shots.status[shot] != FINISHED) return;
    const int k = known.k, part = block % parts, *prefix = shots.vertices + shot * shots.n;
    const int wanted = (block / parts % groups * WARP + lane()) / lanes;
    const int candidate = min(wanted, shots.modes - 1);
    // The hafnians need every register, so the sums' addresses wait in shared memory.
    double* volatile* targets = (double**)shared_memory;
    const bool writes = wanted == candidate && lane() % lanes == 0;
    targets[lane()] = writes ? sums + (shot * PARTS + part) * shots.modes + candidate : nullptr;
    unsigned* same_old = (unsigned*)(targets + WARP);
    int* outside = (int*)same_old + WARP;  // the modes of the photons that are not in A
    const int own_mode = lane() < k ? prefix[lane()] : UNPLACED;
    same_old[lane()] = photons_in<unsigned>(own_mode, prefix, k);
    const unsigned joined = photons_in<unsigned>(candidate, prefix, k) | 1u << k;
    const unsigned colliding = __ballot_sync(ALL_LANES, size_of(same_old[lane()]) > 1) | joined;
    const auto same = [&](int i) { return joined >> i & 1 ? joined : same_old[i]; };
    __syncwarp();

    const int n = k + 1 - size;
    double total = 0;
    for (int rank = first_rank + part; rank < end_rank; rank += parts) {
        const unsigned a =
            Unranking<unsigned>{known.binomials, unsigned(rank), size}.all_members(k + 1);
        const real count = equivalents(same, a & colliding);
        if (__ballot_sync(ALL_LANES, count > 0) == 0) continue;
        if (lane() <= k && !(a >> lane() & 1))
            outside[size_of(~a & ((1u << lane()) - 1))] = own_mode;
        const auto entry = [&](int i, int j) {
            const int column = outside[i] == UNPLACED ? candidate : outside[i];
            return known.w[(long long)outside[j] * shots.modes + column] * known.edge_scale;
        };
        const cdouble hafnian = hafnian_of(entry, n, lanes, (cplx*)(outside + WARP));
        total += collision_permanent(same, a & colliding, a & colliding) * count * count *
                 squared(hafnian);
    }
    if (double* sum = targets[lane()]) *sum += factor * total;
}

// One block for each shot. It adds up the parts, clears them, and draws the photon.
extern "C" __global__ void polyspace_draw(
    long long first_block, Shots shots, int k, double* sums, double* weights) {
    const long long shot = block_index(first_block);
    if (shots.status[shot] != FINISHED) return;
    sums += shot * PARTS * shots.modes, weights += shot * shots.modes;
    for (int mode = threadIdx.x; mode < shots.modes; mode += blockDim.x) {
        double total = 0;
        for (int part = 0; part < PARTS; ++part) {
            total += sums[part * shots.modes + mode];
            sums[part * shots.modes + mode] = 0;
        }
        weights[mode] = total;
    }
    __syncthreads();
    if (warp() == 0) draw_from(weights, shots, shot, k);
}
