// The alternating sum behind a click pattern's probability, which is called a torontonian:
//
//     sum over the subsets S of the modes of (-1)^|S| * exp(-d' (I + X)^-1 d) / sqrt(det(I + X))
//
// In each term the real matrix X and the vector d, which have two rows for each mode, are
// restricted to S, and d' is the transpose of d. The terms cancel, so they are summed in as many
// digits as needed (wide.cuh).
// `_backends/tasks/torontonian.py` plans the sum, and describes how a matrix is packed.
//
// Subsets share their Cholesky steps, so they form a tree, which decides on the top mode first. A
// "slot" holds one subset's progress: the product of 1/sqrt(pivot) so far, and then the triangle
// that is left to eliminate. The triangle's first entry gathers the exponent.
//
// Near the root there are few subsets with large triangles. There a whole block works on each
// "node", which is one matrix with one subset of some top modes. Once the `outer` top modes are
// decided, the nodes are enough to fill the GPU, and are called "items". A thread then takes an
// item, and runs through all subsets of its `inner` modes. All threads take the same steps, so
// warps are full and their memory accesses coalesce.
//
// X = (cov - I)/2 is the Gaussian state's excess over the vacuum, and d is half of its mean, so a
// term without its sign is the probability that the modes of S are dark. By inclusion and
// exclusion, the sum is then the probability that all modes click. The matrix is stored as its
// lower triangle, row by row, with d as a border in column 0 and with 0 in the corner. Mode t has
// the rows 2t + 1 and 2t + 2, and the "top" mode is the last. Entry (i, j) of the triangle is
// number 1 + triangle(i) + j of a slot.
//
// All arithmetic goes through `Wide`, which names a number by its index in a memory. Its
// add_product(out, c, sign, a, b) sets out = c + sign * a * b. ZERO and ONE are the indices of
// those constants, and FIRST is that of a scratch number.
//
// A number consists of `width` doubles, its "limbs", and limb(number, at) is one of them. That
// index may run on into the following numbers, which the copying loops use. Wide{memory, width,
// step} views a memory whose limbs lie `step` doubles apart. set(out, value) stores a double, and
// inverse_root(out, a) sets out = 1/sqrt(a). times_exp(out, a, b, terms, squarings) sets
// out = a * exp(b), by a Taylor series for b/2^squarings up to the power `terms`, which it then
// squares `squarings` times.
//
// The host may cut a grid into several launches, each of which starts at the block `first_block`.
// block_index and thread_index count through the whole grid. lane() is a thread's place among the
// WARP = 32 threads of its warp, and ALL_LANES is the mask of them all.
#include "common/common.cuh"
#include "torontonian/wide.cuh"

// These fields are those of `Sums` in `_backends/tasks/torontonian.py`. Each node and each thread
// has a memory of its own, which begins with the constants. `total` is the index of the running sum
// in it, and also the number of `constants`. Behind that lie the sum without signs, a root, a term
// and a column, which begin at total + 1 to total + 4, and then the slots. A node has only one
// slot, which begins at slots[0].
//
// `matrices` has a packed triangle for each state. slots[t] is the index of the slot for inner mode
// t, and slots[inner] is that of an item's own triangle. A number takes `width` doubles.
// `displaced` says whether any d differs from 0. `terms` and `squarings` are for the exponential
// (`Wide::times_exp`).
struct Items {
    const double* matrices;
    const double* constants;
    const int* slots;
    int width, outer, inner, displaced, terms, squarings, total;
};

// Return the entries in a triangle of so many rows, which is also where the next row begins.
__device__ inline int triangle(int rows) { return rows * (rows + 1) / 2; }

// Return the numbers in a slot that has so many modes left.
__device__ inline int slot_size(int modes) { return 1 + triangle(2 * modes + 1); }

// Take a mode into the subset, by a Cholesky step for each of its two quadratures. `source` and
// `target` are slots, and may be the same. Without a displacement, the border d at index 0 is
// skipped. If TOGETHER, the whole block calls this on one memory: its warps share out the rows, and
// their lanes the columns.
//
// A step for the last row p takes root = 1/sqrt(M[p, p]) into the slot's product, and subtracts
// column[i] * column[j] from each earlier entry M[i, j], where column[i] = M[p, i] * root. Over all
// steps, the product becomes 1/sqrt(det(I + X)), and the corner becomes -d' (I + X)^-1 d.
template <bool TOGETHER>
__device__ void eliminate(const Items& items, Wide wide, int mode, int source, int target) {
    // `first` is the first row and column that is updated. The second step reads what the first
    // wrote, so `source` then becomes `target`.
    const int root = items.total + 2, column = items.total + 4, first = !items.displaced;
    const int thread = TOGETHER ? threadIdx.x : 0, threads = TOGETHER ? blockDim.x : 1;
    const int lanes = TOGETHER ? WARP : 1;
#pragma unroll 1
    for (int pivot = 2 * mode + 2; pivot > 2 * mode; --pivot, source = target) {
        const int row = source + 1 + triangle(pivot);
        if (thread == 0) {
            wide.inverse_root(root, row + pivot);
            wide.add_product(target, ZERO, 1, source, root);
        }
        if (TOGETHER) __syncthreads();
        for (int i = first + thread; i < pivot; i += threads)
            wide.add_product(column + i, ZERO, 1, row + i, root);
        if (TOGETHER) __syncthreads();
        for (int i = first + thread / lanes; i < pivot; i += threads / lanes)
            for (int j = first + thread % lanes, at = 1 + triangle(i); j <= i; j += lanes)
                wide.add_product(target + at + j, source + at + j, -1, column + i, column + j);
        if (TOGETHER) __syncthreads();
    }
}

// Make some nodes, with a block for each, by deciding on `steps` more modes. A node's number is its
// parent's, followed by a bit for each of those modes. The parents have `modes` modes left, and are
// the matrices themselves if no mode has been decided yet. The arrays `nodes` and `parents` begin
// with the nodes `first_node` and `first_node >> steps`, and give each a memory of so many numbers.
extern "C" __global__ void torontonian_nodes(
    long long first_block, Items items, int modes, int steps, long long first_node, double* nodes,
    int node_numbers, const double* parents, int parent_numbers) {
    const long long node = first_node + block_index(first_block), parent = node >> steps;
    const int slot = items.slots[0], width = items.width;
    const Wide wide{nodes + block_index(first_block) * node_numbers * width, width, 1};
    // A node takes no exponential, so it needs only the constants before the series' coefficients,
    // which begin at RECIPROCALS. It works in place in a single slot.
    for (int at = threadIdx.x; at < RECIPROCALS * width; at += blockDim.x)
        wide.memory[at] = items.constants[at];
    if (modes < items.outer + items.inner) {
        const double* given = parents + (parent - (first_node >> steps)) * parent_numbers * width;
        for (int at = threadIdx.x; at < slot_size(modes) * width; at += blockDim.x)
            wide.memory[slot * width + at] = given[slot * width + at];
    } else {
        // No mode is decided yet, so start from the matrix, with 1 as the product.
        const double* matrix = items.matrices + parent * triangle(2 * modes + 1);
        for (int at = threadIdx.x; at < slot_size(modes); at += blockDim.x)
            wide.set(slot + at, at ? matrix[at - 1] : 1);
        __syncthreads();
        // The identity is added in wide arithmetic, so that a small X keeps its digits.
        // The diagonal entry (i, i) is number triangle(i + 1) of the slot.
        for (int i = 1 + threadIdx.x; i <= 2 * modes; i += blockDim.x)
            wide.add_product(slot + triangle(i + 1), slot + triangle(i + 1), 1, ONE, ONE);
    }
    __syncthreads();
    // A mode that stays out of the subset needs no step, since its rows are the triangle's last.
    for (int step = steps - 1; step >= 0; --step)
        if (node >> step & 1) eliminate<true>(items, wide, modes - steps + step, slot, slot);
}

// Add the term of the subset in this slot to the sum, and to the sum without signs.
// The term is the slot's product times the exponential of its corner, which is the next number. The
// sum without signs tells the host how many digits have cancelled.
__device__ inline void add_term(const Items& items, Wide wide, int slot, double sign) {
    const int total = items.total, term = items.displaced ? total + 3 : slot;
    if (items.displaced) wide.times_exp(term, slot, slot + 1, items.terms, items.squarings);
    wide.add_product(total, total, sign, term, ONE);
    wide.add_product(total + 1, total + 1, 1, term, ONE);
}

// Sum the terms of `count` items, which `nodes` holds from `first_node` on. Each thread has a
// memory of `numbers` numbers. Every `group` items in a row belong to one matrix, and have one
// entry in `results` and one in `sizes`.
// Those get the limbs of the sum and of the sum without signs. `group` is a power of two that fits
// in a warp, and a node takes `node_numbers` numbers.
extern "C" __global__ void torontonian_sums(
    long long first_block, long long count, Items items, long long first_node, const double* nodes,
    int node_numbers, double* memories, int numbers, int group, double* results, double* sizes) {
    const long long thread = thread_index(first_block);
    if (thread - lane() >= count) return;
    const long long own = thread < count ? thread : count - 1;  // spare lanes repeat the last item
    const int width = items.width, inner = items.inner, total = items.total, *slots = items.slots;
    // The memories of a warp are interleaved, so that its lanes read neighbouring doubles.
    const Wide wide{memories + (thread - lane()) * numbers * width + lane(), width, WARP};
    const double* given = nodes + (own * node_numbers + slots[0]) * width;
    for (int at = 0; at < total * width; ++at) wide.limb(0, at) = items.constants[at];
    for (int at = 0; at < slot_size(inner) * width; ++at) wide.limb(slots[inner], at) = given[at];
    wide.set(total, 0), wide.set(total + 1, 0);

    // A subset goes into the slot of its lowest mode, and is made from the subset without that
    // mode. In rising order, that one's slot is still intact. The empty subset has the last slot.
    // `taken` counts the item's outer modes for the sign, from the low bits of its number. `__ffs`
    // finds the lowest bit, and the extra bit makes that `inner` for an empty subset.
    const int taken = __popcll((first_node + own) & ((1ll << items.outer) - 1));
    for (int subset = 0; subset < 1 << inner; ++subset) {
        const int mode = __ffs(subset | 1 << inner) - 1;
        const int parent = __ffs((subset & (subset - 1)) | 1 << inner) - 1;
        if (subset) eliminate<false>(items, wide, mode, slots[parent], slots[mode]);
        add_term(items, wide, slots[mode], (taken + __popc(subset)) % 2 ? -1 : 1);
    }
    // Add up each of the two sums over the group's lanes. A lane copies its partner's limbs into
    // FIRST, and adds that in wide arithmetic.
    for (int sum = 0; sum < 2; ++sum) {
        for (int distance = group / 2; distance; distance /= 2) {
            for (int at = 0; at < width; ++at)
                wide.limb(FIRST, at) =
                    __shfl_xor_sync(ALL_LANES, wide.limb(total + sum, at), distance);
            wide.add_product(total + sum, total + sum, 1, FIRST, ONE);
        }
        for (int at = 0; at < width && thread < count && thread % group == 0; ++at)
            (sum ? sizes : results)[thread / group * width + at] = wide.limb(total + sum, at);
    }
}
