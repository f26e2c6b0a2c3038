// The method `marginal-polyspace`, which sums Theorem 1 of arXiv:1908.10070
// (`_backends/tasks/marginals.py`) with no table and no list of subsets. A "shot" is one sample,
// from equal squeezers behind an interferometer U, and W = U·Uᵀ. The theorem gives the chance of
// the modes of its first photons, so each further photon's mode is drawn with that as its weight.
//
// Let X be the k photons of a shot so far, together with a "candidate" mode for the next photon.
// The theorem sums G(|A|) * Per(S_AB) * Haf(X - A) * conj Haf(X - B) over two subsets A and B of X
// that have one size. G is a factor for each size, S_AB is 1 where a photon of A and one of B share
// a mode, and Haf(X - A) is the hafnian of W between the modes of the photons outside A. The
// permanent is 0 unless B holds the same modes as A. The two hafnians are then equal, so the
// candidate's weight is
//
//     sum over A of G(|A|) * count(A)^2 * Per(S_AA) * |Haf(X - A)|^2
//
// Here one A stands for all count(A) subsets that hold the same modes, once as A and once as B,
// which gives the square. So "collisions", which are photons that share a mode, make a launch
// shorter. The host launches `polyspace_terms` for each size of A, and then `polyspace_draw`.
//
// `Shots` (common/shots.cuh) has the photons' modes in `vertices`, and `Prefixes` (subsets.cuh) has
// W and k. A subset is a bit mask of positions, in which the candidate has position k.
//
// `size_of` counts a mask's bits, and `lowest` gives the position of its lowest one. A subset's
// "rank" is its place in a fixed order of all subsets of its size. `lane()` is a thread's index
// among the WARP = 32 of its warp, and `warp()` is the warp's index in its block. A grid may take
// several launches, so `block_index` adds the launch's `first_block` to the block's index. `real`
// and the complex `cplx` have the job's precision, `cdouble` is a complex double, and `squared(z)`
// is |z|². UNPLACED stands for no mode, and a shot's status is FINISHED unless it has failed.
#include "common/common.cuh"
#include "common/quads.cuh"
#include "common/shots.cuh"
#include "marginal/subsets.cuh"
#include "marginal/small.cuh"

// Each candidate's sum is held in so many parts, so that several blocks can add to it without
// atomics.
// The order of the additions is then fixed. The number is a chosen one: more parts would let more
// blocks work on a shot, and take more memory.
constexpr int PARTS = 64;

// Return count(A), the number of subsets that hold the same modes as A, which is a product of
// binomial coefficients. Return 0 unless A holds the first photons of each of its modes, so that
// only one of those subsets is summed. same(i) is the mask of the positions that share photon i's
// mode.
template <class Same> __device__ inline int equivalents(Same same, unsigned a) {
    int count = 1;
    for (unsigned rest = a; rest; rest &= rest - 1) {
        // `all` has the photons in the mode of A's next member, and `earlier` those of them that
        // come before it.
        const unsigned all = same(lowest(rest)), earlier = all & ((rest & (0 - rest)) - 1);
        if (earlier & ~a) return 0;
        // With α of a mode's s photons taken so far, C(s, α + 1) = C(s, α)·(s − α)/(α + 1).
        count = count * size_of(all ^ earlier) / (size_of(earlier) + 1);
    }
    return count;
}

// Add the terms of the subsets A of one `size`, with the ranks from `first_rank` to before
// `end_rank`, to `sums`, which is shots x PARTS x modes. `factor` is G for that size, divided by
// the power of `edge_scale` in the squared hafnian, and by a constant that all sizes share.
//
// A block is one warp, and there is one for each shot, group of candidates and part. It takes every
// `parts`-th subset, where `parts` is at most PARTS. All its lanes work on the same A, and each
// `lanes` of them share one candidate, so the candidates of all modes fill `groups` warps. The
// launch bounds leave a thread 128 registers, so that 16 blocks fit in a multiprocessor.
extern "C" __global__ void __launch_bounds__(32, 16) polyspace_terms(
    long long first_block, Shots shots, Prefixes known, int size, int first_rank, int end_rank,
    int parts, int groups, int lanes, double factor, double* sums) {
    const long long block = block_index(first_block), shot = block / parts / groups;
    if (shots.status[shot] != FINISHED) return;
    const int k = known.k, part = block % parts, *prefix = shots.vertices + shot * shots.n;
    const int wanted = (block / parts % groups * WARP + lane()) / lanes;
    // Lanes beyond the last mode repeat it, and write nothing.
    const int candidate = min(wanted, shots.modes - 1);
    // The hafnians need every register, so the sums' addresses wait in shared memory.
    double* volatile* targets = (double**)shared_memory;
    const bool writes = wanted == candidate && lane() % lanes == 0;
    targets[lane()] = writes ? sums + (shot * PARTS + part) * shots.modes + candidate : nullptr;
    // Behind the addresses, shared memory has `same_old`, `outside`, and the scratch of
    // `hafnian_of`. Lane i stands for photon i here, and same_old[i] is the mask of the placed
    // photons in its mode, which `photons_in` finds among the k modes in `prefix`.
    unsigned* same_old = (unsigned*)(targets + WARP);
    int* outside = (int*)same_old + WARP;  // the modes of the photons that are not in A
    const int own_mode = lane() < k ? prefix[lane()] : UNPLACED;
    same_old[lane()] = photons_in<unsigned>(own_mode, prefix, k);
    // `joined` marks the candidate, at position k, and the photons in its mode. `colliding` adds
    // all other photons that share a mode. Only these can make count(A) or the permanent differ
    // from 1.
    const unsigned joined = photons_in<unsigned>(candidate, prefix, k) | 1u << k;
    const unsigned colliding = __ballot_sync(ALL_LANES, size_of(same_old[lane()]) > 1) | joined;
    const auto same = [&](int i) { return joined >> i & 1 ? joined : same_old[i]; };
    __syncwarp();

    const int n = k + 1 - size;
    double total = 0;
    for (int rank = first_rank + part; rank < end_rank; rank += parts) {
        // This is the subset of the k + 1 positions that has this size and rank.
        const unsigned a =
            Unranking<unsigned>{known.binomials, unsigned(rank), size}.all_members(k + 1);
        const real count = equivalents(same, a & colliding);
        // The warp computes its hafnians together, so it skips A only if no candidate needs it.
        if (__ballot_sync(ALL_LANES, count > 0) == 0) continue;
        // A photon's row in the hafnian is the number of earlier photons that are outside A too.
        if (lane() <= k && !(a >> lane() & 1))
            outside[size_of(~a & ((1u << lane()) - 1))] = own_mode;
        // The candidate differs between the lanes, so the shared list has UNPLACED for it. If it is
        // outside A, it is the last row, which is only ever asked for as i. `edge_scale` keeps the
        // hafnians in floating-point range, and `factor` makes up for it.
        const auto entry = [&](int i, int j) {
            const int column = outside[i] == UNPLACED ? candidate : outside[i];
            return known.w[(long long)outside[j] * shots.modes + column] * known.edge_scale;
        };
        // `hafnian_of` takes the n × n matrix entry(i, j), in which only the last row may differ
        // between the candidates. `collision_permanent` gives Per(S_AA).
        const cdouble hafnian = hafnian_of(entry, n, lanes, (cplx*)(outside + WARP));
        total += collision_permanent(same, a & colliding, a & colliding) * count * count *
                 squared(hafnian);
    }
    if (double* sum = targets[lane()]) *sum += factor * total;
}

// Add up the parts of each candidate's sum into `weights`, which is shots x modes, clear them for
// the next photon, and draw photon k. A block takes one shot, and its threads share the modes.
// A shot whose status is not FINISHED has failed, and is skipped.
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
    // One warp puts photon k into a mode that it draws in proportion to the weights. If they are
    // not usable, as after an overflow, it marks the shot as failed.
    if (warp() == 0) draw_from(weights, shots, shot, k);
}
