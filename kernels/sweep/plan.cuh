// The plan of a sweep that one block does: how its subsets are divided, and where their numbers
// lie.
//
// A sweep finds the cofactors of a hafnian for every subset of some pairs of vertices, from a table
// of those subsets' hafnians. tile.cuh states its recurrence, and docs/sweep.md derives it.
//
// Large sweeps merge equal pairs into a "class", and note only how many of them a subset holds.
// These sweeps are too small to gain from that. So each pair is a class of its own, and a subset is
// a bit mask. A "layer" is all subsets that hold equally many pairs.
//
// The classes fall into three levels, by the memory that holds their cofactors:
//   inner   Two pairs, whose four subsets a thread keeps in registers.
//   middle  The next pairs, up to six. Their cofactors stay in shared memory.
//   top     The rest. Only their cofactors pass through global memory, unless a sweep is stored.
// The middle and top classes together are the "outer" ones. A "tile" is one subset of the top
// classes, combined with every subset of the others. A "cell" holds the cofactors of one class's
// two vertices, for one outer subset and all four inner ones (cells.cuh).
//
// A block runs a "program", a list of steps (steps.cuh), each for a vertex u. A sweep adds a
// "source" vertex, usually u, to every subset S. A cofactor is the hafnian of that set with one
// vertex left out. Leaving out the source gives the table's entry for S, and the recurrence finds
// all other cofactors from those entries. To "close" the sweep with a vertex, the "closer", is to
// sum that vertex's edges times the cofactors. That gives the hafnian of S with both the source and
// the closer, which is a new entry of the table.
//
// In a loop hafnian, lHaf, a vertex may also stay unpaired. Its loop then multiplies lHaf(S + u),
// where S is the other pairs. This term is treated as an edge to an added vertex ⋆, a second source
// whose cofactors are the lHaf(S + u). These steps sweep:
//   LOOP      Tabulate lHaf(S + u) for each subset S, which later sweeps read as ⋆'s cofactors.
//   SWEEP     Find the cofactors of all pairs together with u.
//   CLOSE     Tabulate lHaf(S + u + u's partner).
//   TABULATE  Make the table of lHaf(S) from nothing, by many sweeps.
// The cofactors do not depend on the closer, so two steps with the same source can share them. A
// sweep's `storage` is KEEP if its cells are stored for a later step, REUSE if it reads those, and
// otherwise FRESH. A shot's "arena" is its global memory, with its table and then its cells.
//
// A tile's "weights" are the edges that it needs, copied to shared memory, with a column for each
// vertex. A `Step` has its operation `op`, the position `u` of its vertex in the shot, and its
// `storage`. `cplx` is the complex type of the job's precision.

// The states of a plan, which say what happens next:
//   DONE      The block has finished its shots, or has given them up.
//   SWEEPS    The block does the planned sweep.
//   NO_SWEEP  The step at hand needs no further sweep.
constexpr int DONE = 0, SWEEPS = 1, NO_SWEEP = 2;

constexpr int MOST_PAIRS = 14;  // in a sweep, without u's own; larger ones use the whole GPU
constexpr int MOST_COLUMNS = 30;  // two sources, and two vertices for each pair
constexpr int MOST_MIDDLE = 64;  // middle subsets in a tile
constexpr int MOST_MIDDLE_LAYERS = 7;  // a subset holds from none to six middle classes
constexpr int MOST_EXTENSIONS = 192;  // `Extension`s in a tile: 64 subsets lack 3 pairs on average
constexpr int INNER = 2;  // inner classes
constexpr int CELL = 8;  // complex entries in a cell: two vertices, in the four inner subsets

// A middle subset, and a middle class that it lacks. Adding that class gives one cell of the grown
// subset, which is the work of one thread.
struct alignas(4) Extension {
    byte subset, grown;  // the numbers of the two subsets in the `Shape`
    byte added;  // the number of the class in the `Plan`
    byte place;  // the index of the new cell in shared memory
};
// One layer of middle subsets, as ranges in a `Shape`'s lists of subsets and of extensions.
struct alignas(4) Layer {
    byte first_subset, subsets, first_extension, extensions;
};
// The subsets of some number of middle classes. The host makes a shape for each number
// (`_backends/cuda/shapes.py`), so that no block has to rank subsets. Subsets and extensions are
// numbered layer by layer. In shared memory, a subset's inner cell has the subset's own number as
// its place, and the cells of the middle classes follow all inner cells.
struct Shape {
    // The middle classes that each subset holds. Their cells are consecutive, and the lowest byte
    // is the place of the first. Each further four bits give one class's pair of columns in the
    // tile's weights.
    unsigned held[MOST_MIDDLE];
    byte index[MOST_MIDDLE];  // each subset as a bit mask
    Layer layers[MOST_MIDDLE_LAYERS];
    Extension extensions[MOST_EXTENSIONS];
};

// How far a block has come in its program, and the table and the sweep that it is working on.
struct Plan {
    int state, step;  // one of the states above, and the index of the program's next step
    int built;  // how many sweeps the current TABULATE step has made, or −1 outside such a step
    // The table has `table_size` entries. An entry that includes the step's own vertex u, or u's
    // pair, lies `own_stride` entries behind the one without it. `table_slot` explains `own_bit`.
    int own_bit, own_stride, table_size;
    // The sweep's vertices. While the table is being built, it covers only some of the classes.
    // `columns.classes` counts those classes, and `columns.position` lists where the vertices are
    // in the shot: first the two sources, and then two for each class.
    Columns columns;
    int op, storage, sources;  // the sweep has one or two sources (tile.cuh)
    // How many bytes further on the table's entry lies if a subset gains an inner class. It is 0
    // for a class that is not used.
    int inner_steps[INNER];
    // The subsets are closed with the vertex at position `closer`. The result for subset S goes to
    // the table's entry target + table_slot(S + grown).
    int closer, grown, target;
    int middle, middle_subsets;  // how many classes and subsets the middle level has
    int tiles;
    int first_cell;  // where the sweep's cells begin in the shot's arena, counted in cells
};

// The global memory that the kernel works in, and the sizes that the host has chosen. A block takes
// a "pack" of 2^pack_bits shots together, and each of them has its own arena, matrix and cofactors.
// A tile has at most `most_middle` middle subsets, and a sweep is stored only if it has at most
// `kept_subsets` subsets. In shared memory a cell is cut into "chunks" of 16 bytes, and "plane" c
// holds chunk c of every cell (tile.cuh).
struct Workspace {
    cplx* arenas;  // `arena_size` entries for each shot: its table, and then its cells
    cplx* matrices;  // side × side scaled edges for each shot (pack.cuh)
    cplx* cofactors;  // MOST_COLUMNS for each shot: the result of its last SWEEP
    const Shape* shapes;
    long long arena_size;
    // The host's `layout.Sizing` sets the two limits on subsets. `keeps` says whether the program
    // stores any sweep for reuse.
    int pack_bits, most_middle, kept_subsets, keeps;
    int side;  // the rows of a shot's matrix
    int scratch_at;  // the bytes of shared memory before the scratch part, for tiles and draws
    // A shot's share of that scratch memory: chunks in each plane of cells, entries of weights, and
    // bytes for drawing a photon's mode.
    int cells_pitch, weights_pitch, draw_size;
    // `blocks` blocks share the shots from `first_shot` to before `end_shot`.
    int first_shot, end_shot, blocks;
};

// Return the number of top classes, which are those that the other two levels leave.
__device__ inline int top_classes(const Plan& plan) {
    return max(plan.columns.classes - INNER - plan.middle, 0);
}
// Return the inner subset that holds every inner class in use. No later one exists.
__device__ inline int last_inner(const Plan& plan) {
    return (1 << min(plan.columns.classes, INNER)) - 1;
}
// Return how many cells each outer subset has where a whole sweep is stored. There is one for each
// class, except that the two inner classes share one. The top classes come first, then the middle
// ones, and the inner cell is last.
__device__ inline int stored_slots(const Plan& plan) { return max(plan.columns.classes - 1, 1); }
// Return a subset's index in the table. The table has a bit for u's own pair too, which the sweep
// leaves out, so a zero is inserted at `own_bit`.
// Adding the bits from `own_bit` on to themselves moves them up by one place.
__device__ inline int table_slot(int own_bit, int subset) {
    return subset + (subset >> own_bit << own_bit);
}

// Plan the next sweep of a TABULATE step. The table grows by one pair at a time. Each pair takes a
// CLOSE, and with loops a LOOP before that. `star` is the position of the vertex ⋆, whose edges are
// the loops. With ⋆ as the only source, closing with a vertex c gives lHaf(S + c), since c's edge
// to ⋆ is its loop.
//
// `has_loops` is 0 or 1, so the shift halves the number of sweeps so far if each pair takes two.
// `growing` is the class to be added, and the sweep covers the classes before it. The LOOP has the
// source ⋆ and is closed with the pair's first vertex. Its results go to the half of the table that
// is meant for u's pair, which is free until then. The CLOSE has that vertex as its source and is
// closed with the second. Its results go to the subsets that hold the new class, whose bit is
// `grown`.
__device__ inline void plan_building(Plan& plan, int has_loops, int star) {
    const int growing = plan.built >> has_loops;
    const bool closes = (plan.built & has_loops) == has_loops;
    const int* pair = plan.columns.position + 2 + 2 * growing;
    plan.columns.classes = growing, plan.op = closes ? CLOSE : LOOP, plan.storage = FRESH;
    plan.columns.position[0] = closes ? pair[0] : star, plan.closer = pair[closes];
    plan.grown = closes << growing, plan.target = closes ? 0 : plan.own_stride;
}

// Plan a LOOP, SWEEP or CLOSE step over the whole table. A LOOP has the source ⋆ and is closed with
// u. The others have the source u, and a CLOSE is closed with u's partner.
// The partner is at position u ^ 1. A SWEEP is not closed, and the other two write into the half of
// the table that holds u's pair.
__device__ inline void plan_step(Plan& plan, Step step, int star) {
    plan.op = step.op, plan.storage = step.storage;
    plan.columns.position[0] = step.op == LOOP ? star : step.u;
    plan.closer = step.u ^ (step.op != LOOP), plan.grown = 0, plan.target = plan.own_stride;
}

// Divide the sweep's classes into the three levels, decide whether its cells can be stored, and
// place them behind the table.
__device__ inline void plan_levels(Plan& plan, const Workspace& space, int has_loops) {
    const int classes = plan.columns.classes;
    for (int j = 0; j < INNER; ++j)
        plan.inner_steps[j] = table_slot(plan.own_bit, (j < classes) << j) * sizeof(cplx);
    plan.middle = min(max(classes - INNER, 0), 31 - __clz(space.most_middle));  // that is log₂
    plan.middle_subsets = 1 << plan.middle, plan.tiles = 1 << top_classes(plan);
    const int outer_subsets = plan.tiles * plan.middle_subsets;
    if (outer_subsets << INNER > space.kept_subsets) plan.storage = FRESH;
    // With loops, the cells of a LOOP and those of a SWEEP may have to be kept at the same time.
    // The LOOP's then lie behind the room for one whole stored sweep.
    const bool is_second = space.keeps && has_loops && plan.op == LOOP;
    plan.first_cell =
        (plan.table_size + CELL - 1) / CELL + is_second * outer_subsets * stored_slots(plan);
}
