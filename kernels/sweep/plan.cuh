// The plan of a sweep: which subsets it covers, how they are divided, and where their numbers lie.
//
// A sweep finds the cofactors of a hafnian for every subset of some pairs of vertices, from a table
// of those subsets' hafnians. tile.cuh states its recurrence, and docs/sweep.md derives it.
//
// Equal pairs form a "class". A subset holds 0 … count pairs of each class, so subsets are numbered
// in mixed radix, with class 0 as the lowest digit. A "plain" table ignores that pairs are equal:
// each pair is a class of its own, and a subset is a bit mask. A "layer" is all subsets that hold
// equally many pairs.
//
// The classes fall into three levels, by the memory that holds their cofactors:
//   inner   Two single pairs, whose four subsets a thread keeps in registers.
//   middle  The next classes, with up to 64 subsets. Their cofactors stay in shared memory.
//   top     The rest. Only their cofactors pass through global memory.
// The middle and top classes together are the "outer" ones. A "tile" is one subset of the top
// classes, combined with every subset of the others. A "cell" holds the cofactors of one class's
// two vertices, for one outer subset and all four inner ones (cells.cuh).

// The states of a plan, which say what happens next:
//   DONE           The block has finished its shots, or has given them up.
//   PAUSED         The block has steps left. A later launch resumes it if this one's time is up.
//   AWAITS_LAYERS  The sweep is too large for one block, and the host must launch `sweep_layer`.
//   SWEEPS_HERE    The block does the sweep itself.
//   NO_SWEEP       The step at hand needs no further sweep.
constexpr int DONE = 0, PAUSED = 1, AWAITS_LAYERS = 2, SWEEPS_HERE = 3, NO_SWEEP = 4;

// A table has at most 29 classes and 2²⁹ subsets, so that its indices fit in an int.
constexpr int MOST_CLASSES = 29;
constexpr int MOST_VERTICES = 60;  // two sources, and two vertices for each class
constexpr int MOST_MIDDLE = 64;  // middle subsets in a tile
constexpr int MOST_EXTENSIONS = 192;  // `Extension`s in a tile: 64 subsets lack 3 pairs on average
constexpr int INNER = 2;  // inner classes
constexpr int CELL = 8;  // complex entries in a cell: two vertices, in the four inner subsets

// One step of a program. The host's `layout.steps` adds the last two fields.
struct Step {
    int op, u, h, storage, confirms;  // as in `_backends/tasks/program.py`
    int has_upper_half;  // for TABULATE: whether a plain table needs the half with u's pair
    float sweeps;  // for TABULATE: how many sweeps the table serves
};

// A middle subset, and a middle class of which it can take one more pair. Adding that pair gives
// one cell of the grown subset, which is the work of one thread.
struct alignas(4) Extension {
    byte subset, added;  // the subset's number in the `Shape`, and the class's in the `Plan`
    byte copies;  // how many pairs of that class the grown subset holds
    byte place;  // the index of the new cell in shared memory
};
// One layer of middle subsets, as ranges in a `Shape`'s lists of subsets and of extensions.
struct alignas(4) Layer {
    byte first_subset, subsets, first_extension, extensions;
};
// The middle subsets for one list of counts. The host makes a shape for every possible list
// (`_backends/cuda/shapes.py`), so that no kernel has to rank subsets. Subsets and extensions are
// numbered layer by layer. In shared memory, a subset's inner cell has the subset's own number as
// its place, and the cells of the middle classes follow all inner cells.
struct Shape {
    // The middle classes that each subset holds. Their cells are consecutive, and the lowest byte
    // is the place of the first. Each further four bits give one class's pair of columns in the
    // tile's weights.
    unsigned held[MOST_MIDDLE];
    byte index[MOST_MIDDLE];  // each subset in mixed radix, as the table counts it
    Layer layers[MOST_MIDDLE];
    Extension extensions[MOST_EXTENSIONS];
    byte grown[MOST_EXTENSIONS];  // the number of the subset that each extension leads to
};

// How far a block has come in its program, and the table and the sweep that it is working on. This
// is saved in global memory between launches.
struct Plan {
    int state, step;  // one of the states above, and the index of the program's next step
    int built;  // how many sweeps the current TABULATE step has made, or −1 outside such a step
    // The table has `table_size` entries. The first `singles` of its classes have one pair each. An
    // entry that includes the step's own vertex u, or u's pair, lies `own_stride` entries behind
    // the one without it. `table_slot` explains `own_bit`.
    int is_plain, classes, singles, own_bit, own_stride, table_size;
    // The positions in the shot of the sweep's two sources (tile.cuh), then of two vertices for
    // each class.
    int vertex[MOST_VERTICES];
    int full[MOST_CLASSES];  // the pairs of each class in the finished table
    // The sweep has one or two `sources`, and covers `count` pairs of each of the first `used`
    // classes. That is less than `full` while the table is being built.
    int op, storage, sources, used;
    int count[MOST_CLASSES];
    // How many bytes further on the table's entry lies if a subset gains an inner class. It is 0
    // for a class that is not used.
    int inner_steps[INNER];
    // The subsets from index `least` on are closed with the vertex at position `closer`. The result
    // for subset S goes to the table's entry target + table_slot(S + grown).
    int closer, least, grown, target;
    // The middle level: the number of its `Shape`, and how many classes, subsets and layers it has.
    int shape, middle, middle_subsets, middle_layers;
    // The top level. A layered sweep is spread over many blocks, one layer of tiles at a time.
    int tiles, layers, is_layered;
    int tile_stride[MOST_CLASSES];  // what one pair of each top class adds to a tile's index
    // Where the sweep's cells begin in the shot's arena, and the room for one layer of tiles if it
    // is layered. Both are counted in cells.
    int first_cell, layer_cells;
};

// The global memory that the kernels work in, and the sizes that the host has chosen. A block takes
// a "pack" of 2^pack_bits shots together. Each shot of a pack has its own arena, matrix and
// cofactors, and each block has its own plan, ways, widths and copies.
struct Workspace {
    cplx* arenas;  // `arena_size` entries for each shot: its table, and then its cells
    cplx* matrices;  // side × side scaled edges for each shot (photons.cuh)
    cplx* cofactors;  // MOST_VERTICES for each shot: the result of its last SWEEP
    Plan* plans;
    int* ways;  // [j][s]: how many subsets of the top classes from j on hold s pairs
    int* widths;  // the tiles in each layer, which is the first row of `ways`, for the host
    int* copies;  // scratch memory for `pair_up`
    const Shape* shapes;
    const short* grown_shapes;  // [shape][count]: the shape with one more class of that count
    long long arena_size;
    // `layout.Sizing` explains the three limits on subsets. `keeps` says whether the program stores
    // any sweep for reuse, and `most_layers` is the length of a row of `ways` and `widths`.
    int pack_bits, most_middle, block_subsets, kept_subsets, keeps, most_layers;
    int side;  // the rows of a shot's matrix
    int scratch_at;  // the bytes of shared memory before `Pack::scratch`
    // A shot's share of that scratch memory: chunks in each plane of cells, entries of `Weights`,
    // and bytes for a draw.
    int cells_pitch, weights_pitch, draw_size;
};

__device__ inline int top_classes(const Plan& plan) {
    return max(plan.used - INNER - plan.middle, 0);
}
__device__ inline const int* top_counts(const Plan& plan) {
    return plan.count + INNER + plan.middle;
}
// Return the inner subset that holds every inner class in use. No later one exists.
__device__ inline int last_inner(const Plan& plan) { return (1 << min(plan.used, INNER)) - 1; }
// Return how many cells each outer subset has where a whole sweep is stored. The top classes come
// first, then the middle ones, and the inner cell is last.
__device__ inline int stored_slots(const Plan& plan) { return max(plan.used - 1, 1); }
// Return a subset's index in the table. A plain table has a bit for u's own pair too, which the
// sweep leaves out, so a zero is inserted at `own_bit`. A table with counted pairs sets `own_bit`
// above all of its subsets, so that nothing changes.
__device__ inline int table_slot(int own_bit, int subset) {
    return subset + (subset >> own_bit << own_bit);
}
// Return this block's part of `Workspace::ways`.
__device__ inline int* ways_of(const Workspace& space, long long block) {
    return space.ways + block * (MOST_CLASSES + 1) * space.most_layers;
}

// Plan the next sweep of a TABULATE step. The table grows by one pair at a time, class after class.
// Each pair takes a CLOSE, and with loops a LOOP before that. `star` is the position of the vertex
// ⋆, whose edges are the loops.
__device__ inline void plan_building(Plan& plan, int has_loops, int star) {
    // Find the class that grows next, how many of its pairs the table has, and its stride there.
    int left = plan.built >> has_loops, growing = 0, stride = 1;
    for (; left >= plan.full[growing]; ++growing)
        left -= plan.count[growing] = plan.full[growing], stride *= plan.full[growing] + 1;
    const bool closes = (plan.built & has_loops) == has_loops;
    const int* pair = plan.vertex + 2 + 2 * growing;
    plan.count[growing] = left, plan.used = growing + (left > 0);
    plan.op = closes ? CLOSE : LOOP, plan.storage = FRESH;
    plan.vertex[0] = closes ? pair[0] : star, plan.closer = pair[closes];
    // A CLOSE adds only the entries that the table lacks. They come from the subsets that hold all
    // of the growing class's pairs so far.
    plan.least = closes * left * stride, plan.grown = closes * stride;
    plan.target = closes ? 0 : plan.own_stride;
}

// Plan a LOOP, SWEEP or CLOSE step over the whole table. A LOOP has the source ⋆ and is closed with
// u. The others have the source u, and a CLOSE is closed with u's partner.
__device__ inline void plan_step(Plan& plan, Step step, int star) {
    plan.op = step.op;
    plan.storage = plan.is_plain || step.op == LOOP ? step.storage : FRESH;
    plan.vertex[0] = step.op == LOOP ? star : step.u, plan.closer = step.u ^ (step.op != LOOP);
    plan.least = plan.grown = 0, plan.target = plan.own_stride;
}

// Divide the sweep's classes into the three levels, and decide whether one block does the sweep and
// whether its cells can be stored.
__device__ inline void plan_levels(Plan& plan, const Workspace& space) {
    for (int j = 0; j < INNER; ++j)
        plan.inner_steps[j] = table_slot(plan.own_bit, (j < plan.used) << j) * sizeof(cplx);
    // Shape k is that of k single pairs, so the leading single pairs need no look-up. 31 − clz is
    // log₂.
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

// Fill in `ways` and `widths` for a layered sweep. Return the most cells that one layer of tiles
// needs for each middle subset. A whole warp calls this.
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
            // A tile needs a cell for each top class that it holds.
            largest = max(largest, total * min(pairs, classes));
        }
        __syncwarp();
    }
    return warp_max(largest);
}

// Place the sweep's cells behind the table, and return whether they fit in the arena. A layered
// sweep needs room for two layers of tiles, and any other gets room for all of its cells. A whole
// warp calls this.
__device__ inline bool place_cells(
    Plan& plan, const Workspace& space, long long block, int has_loops) {
    const long long first = (plan.table_size + CELL - 1) / CELL;
    long long cells =
        plan.is_layered ? count_tiles(plan, space, block) : plan.tiles * stored_slots(plan);
    cells *= plan.middle_subsets;
    // With loops, the cells of a LOOP and those of a SWEEP may have to be kept at the same time.
    const bool keeps_two = !plan.is_layered && space.keeps && has_loops;
    if (lane() == 0) {
        plan.first_cell = first + (keeps_two && plan.op == LOOP) * cells;
        plan.layer_cells = cells;
    }
    return (first + (cells << (plan.is_layered || keeps_two))) * CELL <= space.arena_size;
}
