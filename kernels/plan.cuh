// What a block knows about the sweep at hand. Equal pairs form a class, of which a subset holds
// 0 … count. Subsets are numbered in mixed radix, with class 0 as the lowest digit.
//
// The classes fall into three levels:
//   inner   two single pairs, whose four subsets a thread keeps in registers
//   middle  up to 64 subsets, whose cells stay in shared memory
//   top     the rest. Each subset is a tile, and only its cofactors pass through global memory.

// What the plan asks for.
constexpr int DONE = 0, PAUSED = 1, AWAITS_LAYERS = 2, SWEEPS_HERE = 3, NO_SWEEP = 4;

constexpr int MOST_CLASSES = 29;  // and at most 2²⁹ subsets, so that a table's indices are ints
constexpr int MOST_VERTICES = 60;
constexpr int MOST_MIDDLE = 64;
constexpr int MOST_EXTENSIONS = 192;
constexpr int INNER = 2;
constexpr int CELL = 8;  // entries: the two vertices of a class, in the four inner subsets

struct Step {
    int op, u, h, storage, confirms;  // as in `_tasks/program.py`
    int has_upper_half;  // for TABULATE: whether a plain table needs the half with u's pair
    float sweeps;        // for TABULATE: how many sweeps the table serves
};

// A middle subset with a class of which it can take one more pair. That makes one cell.
struct alignas(4) Extension {
    byte subset, added;
    byte copies;  // of that class, afterwards
    byte place;   // of the cell
};
struct alignas(4) Layer {
    byte first_subset, subsets, first_extension, extensions;
};
// The host lists the middle subsets for all counts, so no kernel has to rank them. Subsets and
// extensions come layer by layer. A subset's inner cell has the subset's own number as its place.
struct Shape {
    // A subset's cells for the classes that it holds lie in a row. The lowest byte has the place of
    // the first, and four more bits for each name its pair of columns in the weights.
    unsigned held[MOST_MIDDLE];
    byte index[MOST_MIDDLE];  // in mixed radix
    Layer layers[MOST_MIDDLE];
    Extension extensions[MOST_EXTENSIONS];
    byte grown[MOST_EXTENSIONS];  // the subset that each leads to
};

struct Plan {
    int state, step;
    int built;  // how many sweeps the step TABULATE has made, or −1
    // The table.
    int is_plain, classes, singles, own_bit, own_stride, table_size;
    int vertex[MOST_VERTICES];  // positions: the two sources, then two for each class
    int full[MOST_CLASSES];
    // The sweep, which covers only a part of the classes while the table is made.
    int op, storage, sources, used;
    int count[MOST_CLASSES];
    int inner_steps[INNER];  // the bytes that an inner class leads on in the table, or 0 if unused
    // Subsets from `least` on are closed, into their slot + target.
    int closer, least, grown, target;
    int shape, middle, middle_subsets, middle_layers;
    int tiles, layers, is_layered;
    int tile_stride[MOST_CLASSES];
    int first_cell, layer_cells;
};

// Each block has its own part of these arrays, for the 2^pack_bits shots that it takes together.
struct Workspace {
    cplx* arenas;  // a table, then cells
    cplx* matrices;
    cplx* cofactors;
    Plan* plans;
    int* ways;    // [j][s]: how many subsets of the top classes from j on hold s pairs
    int* widths;  // the first row of `ways` again, for the host
    int* copies;
    const Shape* shapes;
    const short* grown_shapes;  // [shape][count]: the shape that one more class gives
    long long arena_size;
    int pack_bits, most_middle, block_subsets, kept_subsets, keeps, most_layers;
    int side;  // of a shot's matrix
    int scratch_at;  // in shared memory, in bytes
    int cells_pitch, weights_pitch, draw_size;  // a shot's share of that: entries, and bytes
};

__device__ inline int top_classes(const Plan& plan) {
    return max(plan.used - INNER - plan.middle, 0);
}
__device__ inline const int* top_counts(const Plan& plan) {
    return plan.count + INNER + plan.middle;
}
// The inner subsets that exist are those up to this one.
__device__ inline int last_inner(const Plan& plan) { return (1 << min(plan.used, INNER)) - 1; }
// Where all tiles' cells are stored, each subset has a slot for each outer class and an inner one.
__device__ inline int stored_slots(const Plan& plan) { return max(plan.used - 1, 1); }
// A plain table has a bit for u's own pair as well.
__device__ inline int table_slot(int own_bit, int subset) {
    return subset + (subset >> own_bit << own_bit);
}
__device__ inline int* ways_of(const Workspace& space, long long block) {
    return space.ways + block * (MOST_CLASSES + 1) * space.most_layers;
}

// A table grows by one pair at a time, and each takes a CLOSE, or with loops a LOOP and a CLOSE.
__device__ inline void plan_building(Plan& plan, int has_loops, int star) {
    int left = plan.built >> has_loops, growing = 0, stride = 1;
    for (; left >= plan.full[growing]; ++growing)
        left -= plan.count[growing] = plan.full[growing], stride *= plan.full[growing] + 1;
    const bool closes = (plan.built & has_loops) == has_loops;
    const int* pair = plan.vertex + 2 + 2 * growing;
    plan.count[growing] = left, plan.used = growing + (left > 0);
    plan.op = closes ? CLOSE : LOOP, plan.storage = FRESH;
    plan.vertex[0] = closes ? pair[0] : star, plan.closer = pair[closes];
    plan.least = closes * left * stride, plan.grown = closes * stride;
    plan.target = closes ? 0 : plan.own_stride;
}

__device__ inline void plan_step(Plan& plan, Step step, int star) {
    plan.op = step.op;
    plan.storage = plan.is_plain || step.op == LOOP ? step.storage : FRESH;
    plan.vertex[0] = step.op == LOOP ? star : step.u, plan.closer = step.u ^ (step.op != LOOP);
    plan.least = plan.grown = 0, plan.target = plan.own_stride;
}

__device__ inline void plan_levels(Plan& plan, const Workspace& space) {
    for (int j = 0; j < INNER; ++j)
        plan.inner_steps[j] = table_slot(plan.own_bit, (j < plan.used) << j) * sizeof(cplx);
    // The shapes of single pairs come first, by their number.
    int shape = min(max(min(plan.singles, plan.used) - INNER, 0), 31 - __clz(space.most_middle));
    int subsets = 1 << shape, layers = 1 + shape, j = INNER + shape;
    for (; j < plan.used && subsets * (plan.count[j] + 1) <= space.most_middle; ++j) {
        const int count = plan.count[j];
        shape = space.grown_shapes[shape * MOST_MIDDLE + count];
        subsets *= count + 1, layers += count;
    }
    plan.shape = shape, plan.middle = j - INNER;
    plan.middle_subsets = subsets, plan.middle_layers = layers;
    int tiles = 1;
    for (layers = 1; j < plan.used; ++j) {
        plan.tile_stride[j - INNER - plan.middle] = tiles;
        tiles *= plan.count[j] + 1, layers += plan.count[j];
    }
    plan.tiles = tiles, plan.layers = layers;
    plan.is_layered = tiles > 1 && tiles * subsets << INNER > space.block_subsets;
    if (plan.is_layered || tiles * subsets << INNER > space.kept_subsets) plan.storage = FRESH;
}

// By a whole warp. Return the most cells that a layer of tiles takes, for each middle subset.
__device__ inline int count_tiles(const Plan& plan, const Workspace& space, long long block) {
    const int classes = top_classes(plan), pitch = space.most_layers;
    int *ways = ways_of(space, block), largest = 0;
    for (int j = classes; j >= 0; --j) {
        for (int pairs = lane(); pairs < pitch; pairs += WARP) {
            int total = j == classes && pairs == 0;
            for (int copies = 0; j < classes && copies <= min(top_counts(plan)[j], pairs); ++copies)
                total += ways[(j + 1) * pitch + pairs - copies];
            ways[j * pitch + pairs] = total;
            if (j > 0) continue;
            space.widths[block * pitch + pairs] = total;
            largest = max(largest, total * min(pairs, classes));
        }
        __syncwarp();
    }
    return warp_max(largest);
}

// By a whole warp. Put the cells behind the table, and return whether they fit.
__device__ inline bool place_cells(
    Plan& plan, const Workspace& space, long long block, int has_loops) {
    const long long first = (plan.table_size + CELL - 1) / CELL;
    long long cells =
        plan.is_layered ? count_tiles(plan, space, block) : plan.tiles * stored_slots(plan);
    cells *= plan.middle_subsets;
    const bool keeps_two = !plan.is_layered && space.keeps && has_loops;  // a LOOP's, and a SWEEP's
    if (lane() == 0) {
        plan.first_cell = first + (keeps_two && plan.op == LOOP) * cells;
        plan.layer_cells = cells;
    }
    return (first + (cells << (plan.is_layered || keeps_two))) * CELL <= space.arena_size;
}
