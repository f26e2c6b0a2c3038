// The alternating sum behind a click pattern's probability, which is called a torontonian:
//
//     sum over the subsets S of the modes of (-1)^|S| * exp(-d' (I + X)^-1 d) / sqrt(det(I + X))
//
// In each term the matrix X and the vector d are restricted to S, and d' is the transpose of d. The
// terms cancel, so they are summed in as many digits as needed (wide.cuh).
//
// Subsets share their Cholesky steps. An "item" is one matrix with one subset of its `outer` top
// modes. A thread takes an item, and runs through all subsets of its `inner` modes. All threads
// take the same steps, so warps are full and their memory accesses coalesce.
// `_backends/tasks/torontonian.py` plans the sum, and describes how a matrix is packed.
//
// A "slot" in a thread's memory holds one subset's progress: the product of 1/sqrt(pivot) so far,
// and then the triangle that is left to eliminate. The triangle's first entry gathers the exponent.
#include "common/common.cuh"
#include "torontonian/wide.cuh"

// The fields of `Sums` in `_backends/tasks/torontonian.py`, and the threads' `memories`. `total` is
// the index of a thread's running sum. Behind it lie the sum without signs, a root, a term and a
// column.
struct Items {
    const double* matrices;
    const double* constants;
    const int* slots;
    double* memories;
    double* results;
    double* sizes;
    int width, outer, inner, displaced, terms, squarings, total;
};

struct Item {
    const Items& items;
    Wide wide;

    __device__ static int triangle(int rows) { return rows * (rows + 1) / 2; }

    // Take a mode into the subset, by a Cholesky step for each of its two quadratures. `source` and
    // `target` are slots, and may be the same. Without a displacement, the border d at index 0 is
    // skipped.
    __device__ void eliminate(int mode, int source, int target) const {
        const int root = items.total + 2, column = items.total + 4, first = !items.displaced;
#pragma unroll 1
        for (int pivot = 2 * mode + 2; pivot > 2 * mode; --pivot, source = target) {
            const int row = source + 1 + triangle(pivot);
            wide.inverse_root(root, row + pivot);
            wide.add_product(target, ZERO, 1, source, root);
            for (int i = first; i < pivot; ++i) {
                wide.add_product(column + i, ZERO, 1, row + i, root);
                for (int j = first, at = 1 + triangle(i); j <= i; ++j)
                    wide.add_product(target + at + j, source + at + j, -1, column + i, column + j);
            }
        }
    }

    // Add the term of the subset in this slot to the sum, and to the sum without signs.
    __device__ void add_term(int slot, double sign) const {
        const int total = items.total, term = items.displaced ? total + 3 : slot;
        if (items.displaced) wide.times_exp(term, slot, slot + 1, items.terms, items.squarings);
        wide.add_product(total, total, sign, term, ONE);
        wide.add_product(total + 1, total + 1, 1, term, ONE);
    }

    // Put the item's matrix I + X into the slot `root`, and clear the sums. A top mode that is not
    // in the item's subset becomes the vacuum, whose factor is 1. So every thread can eliminate all
    // top modes.
    __device__ void load(long long item, int root) const {
        const int size = 2 * (items.inner + items.outer) + 1;
        const double* matrix = items.matrices + (item >> items.outer) * triangle(size);
        const mask taken = ((item + 1) << items.inner << 1) - 1;  // bit 0 is for the border
        for (int i = 0, at = 0; i < size; ++i) {
            for (int j = 0; j <= i; ++j, ++at)
                wide.set(
                    root + 1 + at,
                    taken >> (i + 1) / 2 & taken >> (j + 1) / 2 & 1 ? matrix[at] : 0);
            if (i > 0) wide.add_product(root + at, root + at, 1, ONE, ONE);
        }
        wide.set(root, 1), wide.set(items.total, 0), wide.set(items.total + 1, 0);
    }

    // Sum the terms of one item, and write its two results.
    __device__ void sum(long long item) const {
        const int* slots = items.slots;
        const int inner = items.inner, root = slots[inner];
        load(item, root);
        for (int mode = inner + items.outer - 1; mode >= inner; --mode) eliminate(mode, root, root);
        const double sign = __popcll(item & ((1ll << items.outer) - 1)) % 2 ? -1 : 1;
        // A subset goes into the slot of its lowest mode, and is made from the subset without that
        // mode. In rising order, that one's slot is still intact. The empty subset has the slot
        // `root`.
        for (int subset = 0; subset < 1 << inner; ++subset) {
            const int mode = __ffs(subset | 1 << inner) - 1;
            const int parent = __ffs((subset & (subset - 1)) | 1 << inner) - 1;
            if (subset) eliminate(mode, slots[parent], slots[mode]);
            add_term(slots[mode], __popc(subset) % 2 ? -sign : sign);
        }
        for (int at = 0; at < items.width; ++at) {
            items.results[item * items.width + at] = wide.limb(items.total, at);
            items.sizes[item * items.width + at] = wide.limb(items.total + 1, at);
        }
    }
};

// Sum the items from `first_item` to before `end_item`, of which each of `count` threads takes
// every `count`-th. A thread has its own memory of `numbers` wide numbers, which begins with the
// constants.
extern "C" __global__ void torontonian_sums(
    long long first_block, long long count, Items items, int numbers, long long first_item,
    long long end_item) {
    const long long thread = thread_index(first_block);
    if (thread >= count) return;
    const Wide wide{
        items.memories + (thread - lane()) * numbers * items.width + lane(), items.width};
    for (int at = 0; at < items.total * items.width; ++at) wide.limb(0, at) = items.constants[at];
    for (long long item = first_item + thread; item < end_item; item += count)
        Item{items, wide}.sum(item);
}
