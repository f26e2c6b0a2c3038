// The alternating sum behind a click pattern's probability, as `_tasks/torontonian.py` plans it.
// A thread takes an item. All threads take the same steps, so warps are full and accesses coalesce.
#include "common.cuh"
#include "wide.cuh"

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

    // Take a mode into the subset. `source` and `target` are slots, and may be the same.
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

    __device__ void add_term(int slot, double sign) const {
        const int total = items.total, term = items.displaced ? total + 3 : slot;
        if (items.displaced) wide.times_exp(term, slot, slot + 1, items.terms, items.squarings);
        wide.add_product(total, total, sign, term, ONE);
        wide.add_product(total + 1, total + 1, 1, term, ONE);
    }

    // A top mode that is not in the item's subset becomes the vacuum, whose factor is 1.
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

    __device__ void sum(long long item) const {
        const int* slots = items.slots;
        const int inner = items.inner, root = slots[inner];
        load(item, root);
        for (int mode = inner + items.outer - 1; mode >= inner; --mode) eliminate(mode, root, root);
        const double sign = __popcll(item & ((1ll << items.outer) - 1)) % 2 ? -1 : 1;
        // In rising order, the slot of the subset without its lowest mode is still intact.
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

// `count` threads share the items from `first_item` to `end_item`. Each has `numbers` of its own.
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
