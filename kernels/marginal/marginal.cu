// The method `marginal`, which draws a shot's photons one by one from their marginals, and keeps a
// table of hafnians from one photon to the next. A "shot" is one sample, with n photons from equal
// squeezers at all inputs of a lossless interferometer U, and W = U·Uᵀ. By Theorem 1 of
// arXiv:1908.10070, the chance of the modes X of the first photons is proportional to
// Σ G(|A|)·Per(S_AB)·Haf(X ∖ A)·conj Haf(X ∖ B), over subsets A and B of equal size. The factors G
// are binomial coefficients (`_backends/tasks/marginals.py`). Haf is the hafnian of the matrix W
// between the photons' modes, and S_AB is 1 where a photon of A and one of B share a mode.
//
// Let X_k = (x₁ … x_k) be the photons so far. The table holds H_k[A] = Haf(X_k ∖ A) for subsets A,
// listed by size and then by "rank", which is the place among those of one size in the order of
// their bit masks. Per(S_AB) is 0 unless B has as many photons in each mode as A, and the two
// hafnians are then equal. So the sum over B leaves only a factor g(A) = Σ_B Per(S_AB).
//
// With that and the theorem's factors G for k + 1 photons, a candidate l for the next photon's mode
// has the weight
//
//     Σ_ij W[l, xᵢ]·form[i, j]·conj W[l, x_j]  +  C  +  Σ_{i: xᵢ = l} (C + eᵢ)
//
//     form[i, j] = Σ_{A ∌ i, j} G(|A|)·g(A)·H_k[A + i]·conj H_k[A + j]
//     eᵢ         = Σ_{B ∌ i} G(|B| + 1)·g(B)·|H_k[B]|²,  and C is that sum over all B.
//
// From here on, the subsets A are those without the new photon, and each B is the rest of one with
// it. The form is Hermitian, so only its lower half is summed, in "squares" of 4 × 4 entries. A
// shot's scale for photon k keeps these sums near 1.
//
// Each photon takes three kernels: `marginal_sums` finds the form, e and C, `marginal_draw` weighs
// the candidates and draws one, and `marginal_advance` makes the next table.
//
// A hafnian needs an even number of photons, so the table has only the sizes with the parity of k,
// up to min(k, n − k), since G is 0 beyond n − k. The first term of the weight comes from expanding
// Haf(X_k + l ∖ A) along the new photon. C comes from the subsets that hold the new photon. The
// last term comes from the growth of g where the new photon joins others in their mode: each of
// those adds C through the subsets with the new photon, and its eᵢ through those without.
//
// `Shots` (common/shots.cuh) has the photons' modes in `vertices`, and a status that is FINISHED
// unless the shot has failed. `Prefixes` (subsets.cuh) has W and k. A "quad" is four complex
// numbers, which move in "chunks" of 16 bytes (common/quads.cuh). `Bits` is the integer type of
// masks and ranks.
//
// In `Prefixes`, `w` is W as modes × modes, and `binomials` has C(n, k) in rows of BINOMIAL_PITCH
// entries. The kernels multiply W by `edge_scale` to keep the hafnians in range, and the host has
// divided G by the power of it that the two hafnians gain. `shots.scales` has the scale for each
// photon of each shot. It is common to all candidates, and so does not change their chances.
// `shots.n` is the number of photons to draw, which may be only the first few of the n.
//
// From common.cuh come `real` and `cplx` in the job's precision, the 64-bit `mask`, `squared(z)`
// for |z|², and `add_product(sum, a, b)`, which adds a·b to the sum. A grid may be cut into several
// launches, so `block_index` adds the launch's `first_block` to the block's index. `lane()` is a
// thread's place in its warp, and `warp()` is the warp's place in the block.
#include "common/common.cuh"
#include "common/quads.cuh"
#include "common/shots.cuh"
#include "marginal/subsets.cuh"

// Every shot's table H_k. `starts` and `roots` have a row for each k, with an entry for each size
// from 0 to `shots.n` + 2. The entry after the largest size marks the table's end, and the last is
// spare. A size that cannot occur takes no room, so it starts where the next does.
struct Tables {
    const cplx* tables;  // shots × table_size
    const long long* starts;  // [k][size]: the index in H_k of the first subset of that size
    const double* roots;  // [k][size]: √G
    long long table_size;
};

// Each shot's sums, in `parts` parts that different blocks compute. A part holds the form's
// `squares` squares, then the k numbers eᵢ, and then C.
struct Sums {
    cplx* sums;
    long long without_new, with_new;  // how many subsets A there are, and how many B
    int parts, squares;
};

// How a block of `marginal_sums` divides its work.
struct Groups {
    int staged;  // how many subsets are in shared memory at once
    int form_group, photon_group;  // how many threads share one square, and one eᵢ
    int is_wide;  // whether masks and ranks need 64 bits
};

// Return the number of entries in one part.
__device__ inline int sums_size(const Sums& sums, int k) { return 16 * sums.squares + k + 1; }

// Start the walk (subsets.cuh) for the subset with this index, in the list of all subsets of the
// sizes `size`, size + 2 ….
// The loop takes off the C(k, size) subsets of each size that lies wholly before the index. That
// leaves the subset's rank in `rest`, and its size in `left`.
//
// A walk finds the members of a subset A from its rank. `lacks(j, grown)` must be called for j from
// k − 1 downwards. It says whether j is outside A, and if so `grown` is the rank of A + j.
// `all_members(k)` instead makes the whole walk, and returns A as a mask. `choose` is C(n, k).
template <class Bits>
__device__ inline Unranking<Bits> find(Bits index, int size, const Prefixes& known) {
    Unranking<Bits> walk{known.binomials, index, size};
    for (Bits count; walk.rest >= (count = walk.choose(known.k, walk.left)); walk.left += 2)
        walk.rest -= count;
    return walk;
}

// One block's share of a shot's sums. It goes through its subsets in rounds. First each thread
// "stages" one subset, by putting what the sums need of it into shared memory. Then each group of
// neighbouring threads takes one square, or one eᵢ, through all staged subsets.
template <class Bits> struct Summing {
    const Prefixes& known;
    const cplx* table;
    const long long* starts;
    Chunk* staged;  // [chunk of a quad][subset], so that neighbours use neighbouring banks
    const Bits* same;  // for each photon, the mask of all photons in its mode
    const real* roots;  // √G for each size, times the shot's scale
    Bits colliding;  // the photons that share their mode with another
    Groups groups;

    // Return the bytes from one chunk of a staged subset to its next.
    __device__ int step() const { return groups.staged * CHUNK_BYTES; }
    // Return where the entries from 4·quad on begin, for the subset that is staged in this slot.
    __device__ Chunk* quad_of(int slot, int quad) const {
        return staged + quad * QUAD_CHUNKS * groups.staged + slot;
    }

    // Return √(G(size)·g(A)) times the shot's scale, where g(A) = ∏ sᵢ!/(sᵢ − αᵢ)! if A holds αᵢ of
    // the sᵢ photons in mode i. Each member of A contributes the number of photons in its mode that
    // the members before it have left, so sᵢ, then sᵢ − 1, and so on. That is 1 for a photon that
    // is alone, so only the colliding ones are visited.
    // `size_of` counts a mask's members, and `lowest` gives its first. `subset ^ rest` is the
    // members that come before that one, or that do not collide.
    __device__ real root_weight(Bits subset, int size) const {
        real root = roots[size];
        for (Bits rest = subset & colliding; rest; rest &= rest - 1)
            root *= sqrt((real)size_of(same[lowest(rest)] & ~(subset ^ rest)));
        return root;
    }

    // Return the sum over a group of neighbouring lanes, whose size is a power of two.
    template <class T> __device__ static T group_sum(T value, int group_size) {
        for (int distance = group_size / 2; distance; distance /= 2)
            value += __shfl_xor_sync(ALL_LANES, value, distance);
        return value;
    }

    // Stage the vector √(G·g)·H_k[A + j] of the subset A with this index. It is 0 where j is in A,
    // and is padded with zeros to whole quads. The form is the sum of these vectors' outer
    // products.
    __device__ void stage_supersets(Bits index, int slot) const {
        // The sizes of A have the parity of k + 1, so the least is 1 for an even k and 0 otherwise.
        Unranking<Bits> walk = find(index, ~known.k & 1, known);
        const int size = walk.left;
        const cplx* supersets = table + starts[size + 1];
        // The members of A matter only if photons collide. A copy of the walk then finds them.
        const real root =
            root_weight(colliding ? Unranking<Bits>(walk).all_members(known.k) : 0, size);
        for (int quad = (known.k - 1) / 4; quad >= 0; --quad) {
            Quad values = {};
#pragma unroll
            for (int at = 3; at >= 0; --at)
                if (Bits grown; 4 * quad + at < known.k && walk.lacks(4 * quad + at, grown))
                    values.of[at] = supersets[grown];
#pragma unroll
            for (int at = 0; at < 4; ++at) values.of[at] = values.of[at] * root;
            Chunk* to = quad_of(slot, quad);
            // `store` and `load` take a quad as QUAD_CHUNKS chunks that are `step()` bytes apart.
            store(to, values, step());
        }
    }

    // Sum the form over the subsets A from `begin` to before `end`, and write its squares to `out`.
    __device__ void sum_form(Bits begin, Bits end, int squares, cplx* out) const {
        const int group_size = groups.form_group, square = threadIdx.x / group_size;
        const int member = threadIdx.x % group_size;
        // The squares of the lower half are numbered row by row.
        int row = 0, column = square;
        while (column > row) column -= ++row;
        Quad sums[4] = {};
        for (Bits first = begin; first < end; first += groups.staged) {
            const int filled = min(Bits(groups.staged), end - first);
            for (int slot = threadIdx.x; slot < filled; slot += blockDim.x)
                stage_supersets(first + slot, slot);
            __syncthreads();
            for (int slot = member; slot < filled && square < squares; slot += group_size) {
                const Chunk *rows = quad_of(slot, row), *columns = quad_of(slot, column);
                const Quad left = load(rows, step()), right = load(columns, step());
#pragma unroll
                for (int at = 0; at < 16; ++at)
                    add_product(
                        sums[at / 4].of[at % 4], left.of[at / 4], conjugate(right.of[at % 4]));
            }
            __syncthreads();
        }
        // A square below the diagonal stands for its mirror image too, since only the weight's real
        // part is used.
        const real mirrored = row == column ? 1 : 2;
#pragma unroll
        for (int at = 0; at < 16; ++at) {
            const cplx sum = sums[at / 4].of[at % 4] * mirrored;
            const cplx total = {group_sum(sum.re, group_size), group_sum(sum.im, group_size)};
            if (member == 0 && square < squares) out[16 * square + at] = total;
        }
    }

    // Sum each eᵢ over the subsets B from `begin` to before `end`. No subset holds photon k, so e_k
    // is C.
    __device__ void sum_collisions(Bits begin, Bits end, cplx* out) const {
        const int group_size = groups.photon_group, photon = threadIdx.x / group_size;
        const int member = threadIdx.x % group_size;
        // The same shared memory holds a mask and a term for each thread here. The subsets B are
        // listed as the table is, and the theorem's subset is B with the new photon, so one larger.
        Bits* subsets = (Bits*)staged;
        real *terms = (real*)(subsets + blockDim.x), sum = 0;
        for (Bits first = begin; first < end; first += blockDim.x) {
            const int filled = min(Bits(blockDim.x), end - first);
            if (threadIdx.x < filled) {
                const cplx entry = table[first + threadIdx.x];
                const Bits subset =
                    find<Bits>(first + threadIdx.x, known.k & 1, known).all_members(known.k);
                subsets[threadIdx.x] = subset;
                terms[threadIdx.x] = squared(entry * root_weight(subset, size_of(subset) + 1));
            }
            __syncthreads();
            for (int slot = member; slot < filled && photon <= known.k; slot += group_size)
                sum += subsets[slot] >> photon & 1 ? 0 : terms[slot];
            __syncthreads();
        }
        sum = group_sum(sum, group_size);
        if (member == 0 && photon <= known.k) out[photon] = {sum, 0};
    }
};

// Compute one part of one shot's sums. Shared memory has 512 bytes for `same`, 512 for `roots`, and
// then the staged subsets.
// Each 512 is room for 64 entries of 8 bytes, as a mask has 64 bits.
template <class Bits>
__device__ inline void sum_part(
    const Shots& shots, const Prefixes& known, const Tables& old, const Sums& sums, long long block,
    Groups groups) {
    const long long shot = block / sums.parts;
    const int k = known.k, part = block % sums.parts, pitch = shots.n + 3;
    const int* prefix = shots.vertices + shot * shots.n;
    // `shared_memory` and `Chunk` both count in units of 16 bytes, hence the offsets 32 and 64.
    Bits* same = (Bits*)shared_memory;
    real* roots = (real*)(shared_memory + 32);
    // `photons_in` gives the mask of those among the first k photons that are in a mode.
    for (int i = threadIdx.x; i < k; i += blockDim.x)
        same[i] = photons_in<Bits>(prefix[i], prefix, k);
    for (int size = threadIdx.x; size <= k + 1; size += blockDim.x)
        roots[size] = old.roots[(k + 1) * pitch + size] * shots.scales[shot * shots.n + k];
    __syncthreads();
    Bits colliding = 0;
    for (int i = 0; i < k; ++i) colliding |= same[i] & ~(Bits(1) << i);
    const Summing<Bits> summing{
        known, old.tables + shot * old.table_size, old.starts + k * pitch,
        (Chunk*)shared_memory + 64, same, roots, colliding, groups};
    cplx* out = sums.sums + block * sums_size(sums, k);
    // Each part takes an equal range of the subsets, and this is where part `at` begins.
    auto bound = [&](long long count, int at) { return Bits(count * at / sums.parts); };
    summing.sum_form(
        bound(sums.without_new, part), bound(sums.without_new, part + 1), sums.squares, out);
    summing.sum_collisions(
        bound(sums.with_new, part), bound(sums.with_new, part + 1), out + 16 * sums.squares);
}

// Compute the form, e and C for photon k. There is one block for each shot and part.
// The launch bounds leave a thread 128 registers, so that two blocks fit in a multiprocessor.
extern "C" __global__ void __launch_bounds__(256, 2) marginal_sums(
    long long first_block, Shots shots, Prefixes known, Tables old, Sums sums, Groups groups) {
    const long long block = block_index(first_block);
    if (shots.status[block / sums.parts] != FINISHED) return;
    if (groups.is_wide) return sum_part<mask>(shots, known, old, sums, block, groups);
    sum_part<unsigned>(shots, known, old, sums, block, groups);
}

// Fill `weights`, which is shots × modes, and draw photon k. A block takes one shot. It adds up the
// parts in a fixed order, its threads share the candidates, and its first warp draws one.
extern "C" __global__ void __launch_bounds__(256, 2) marginal_draw(
    long long first_block, Shots shots, Prefixes known, Sums sums, real* weights) {
    const long long shot = block_index(first_block);
    if (shots.status[shot] != FINISHED) return;
    const int k = known.k, size = sums_size(sums, k);
    const int* prefix = shots.vertices + shot * shots.n;
    // extra[i] is eᵢ, and extra[k] is C.
    cplx *form = (cplx*)shared_memory, *extra = form + 16 * sums.squares;
    for (int at = threadIdx.x; at < size; at += blockDim.x) {
        const cplx* parts = sums.sums + shot * sums.parts * size + at;
        cplx sum = {0, 0};
        for (int part = 0; part < sums.parts; ++part) sum = sum + parts[part * size];
        form[at] = sum;
    }
    __syncthreads();
    weights += shot * shots.modes;
    for (int mode = threadIdx.x; mode < shots.modes; mode += blockDim.x) {
        // Return four entries W[l, xᵢ]. Beyond the last photon the form is 0, so any entry will do
        // there.
        auto edges = [&](int quad) {
            Quad values;
#pragma unroll
            for (int at = 0; at < 4; ++at)
                values.of[at] =
                    known.w[(long long)prefix[min(4 * quad + at, k - 1)] * shots.modes + mode];
            return values;
        };
        real weight = 0;
        // `load` moves this pointer on, so it goes through the squares in their order, four entries
        // at a time. `sums` gathers Σⱼ form[i, j]·conj W[l, x_j] for the four i of one row.
        const Chunk* square = (const Chunk*)form;
        for (int row = 0; 4 * row < k; ++row) {
            Quad sums = {}, right;
            for (int column = 0; column <= row; ++column) {
                right = edges(column);
#pragma unroll
                for (int i = 0; i < 4; ++i) {
                    const Quad entries = load(square);
#pragma unroll
                    for (int j = 0; j < 4; ++j)
                        add_product(sums.of[i], entries.of[j], conjugate(right.of[j]));
                }
            }
#pragma unroll
            // The last square was on the diagonal, so `right` has this row's edges.
            for (int i = 0; i < 4; ++i) weight += (right.of[i] * sums.of[i]).re;
        }
        // Only rounding can make the form negative.
        // The entries of W were read unscaled, so their two factors of `edge_scale` come in here.
        weight = (weight < 0 ? 0 : weight) * known.edge_scale * known.edge_scale + extra[k].re;
        for (int i = 0; i < k; ++i) weight += prefix[i] == mode ? extra[k].re + extra[i].re : 0;
        weights[mode] = weight;
    }
    __syncthreads();
    if (warp() > 0) return;
    // `draw_from` draws a mode in proportion to its weight, enters it as photon k, and returns that
    // weight. It marks the shot as failed if the weights are not usable, or if the photon makes a
    // collision that is forbidden.
    const real chosen = draw_from(weights, shots, shot, k);
    double* scale = shots.scales + shot * shots.n + k;
    // Choose the next photon's scale so that the drawn weight counts as 1.
    // The weights are proportional to the square of the scale.
    if (lane() == 0 && k + 1 < shots.n) scale[1] = scale[0] / sqrt((double)chosen);
}

// Return Σ_{j∉A} row[j]·H_k[A + j] for the subset A of this size and rank. `supersets` is the part
// of the table whose subsets have one member more.
template <class Bits>
__device__ inline cplx grown_entry(
    Bits rank, int size, const Prefixes& known, const cplx* supersets, const cplx* row) {
    Unranking<Bits> walk{known.binomials, rank, size};
    cplx entry = {0, 0};
#pragma unroll 4
    for (int j = known.k - 1; j >= 0; --j)
        if (Bits grown; walk.lacks(j, grown)) add_product(entry, row[j], supersets[grown]);
    return entry;
}

// Make the next table, once the new photon has been placed in mode l:
//
//     H_{k+1}[A + new] = H_k[A]        H_{k+1}[A] = Σ_{j∉A} W[l, x_j]·H_k[A + j]
//
// `next_tables` is shots × subsets. A shot has `each` blocks, and a thread makes one entry.
// The first rule holds because both sides leave out the same photons. The second expands the
// hafnian along the new photon. `is_wide` says whether ranks need 64 bits.
extern "C" __global__ void marginal_advance(
    long long first_block, Shots shots, Prefixes known, Tables old, cplx* next_tables,
    long long subsets, long long each, int is_wide) {
    const long long block = block_index(first_block), shot = block / each;
    if (shots.status[shot] != FINISHED) return;
    const int k = known.k, *prefix = shots.vertices + shot * shots.n;
    cplx* row = (cplx*)shared_memory;
    for (int j = threadIdx.x; j < k; j += blockDim.x)
        row[j] = known.w[(long long)prefix[k] * shots.modes + prefix[j]] * known.edge_scale;
    __syncthreads();
    const long long index = (block - shot * each) * blockDim.x + threadIdx.x;
    if (index >= subsets) return;
    const long long *starts = old.starts + k * (shots.n + 3), *next_starts = starts + shots.n + 3;
    const cplx* table = old.tables + shot * old.table_size;
    // Find the size of this entry's subset, starting from the least with the parity of k + 1.
    int size = ~k & 1;
    while (next_starts[size + 1] <= index) size += 2;
    const long long rank = index - next_starts[size];
    // Within one size, the subsets without the new photon come first.
    const long long without_new = known.binomials[BINOMIAL_PITCH * k + size];
    cplx& entry = next_tables[shot * subsets + index];
    if (rank >= without_new) entry = table[starts[size - 1] + rank - without_new];
    else if (is_wide) entry = grown_entry<mask>(rank, size, known, table + starts[size + 1], row);
    else entry = grown_entry<unsigned>(rank, size, known, table + starts[size + 1], row);
}
