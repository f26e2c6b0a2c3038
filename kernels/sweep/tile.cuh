// Compute one tile of a sweep with a whole block. This is where small hafnians and shots spend
// their time on a GPU.
//
// The vertices of a matrix W come in fixed pairs, and a table holds g[S] = Haf(S) for each subset S
// of the pairs. For one more vertex u, the sweep finds the cofactors D[S][v] = Haf(S + u - v).
// Let v' be the partner of v, and T the subset S without the pair of v. With v left out, v' must be
// matched with some vertex w of T + u, and so
//
//     D[S][u] = g[S]
//     D[S][v] = sum over w in T + u of W[v', w] * D[T][w]
//
// The vertex u is a "source", because its cofactors are read from the table. A loop hafnian has a
// second source, the vertex whose edges are the loops. Its term is that of v' staying unmatched, so
// its cofactor is the loop hafnian of T + u, which an earlier sweep has put into the table.
// "Closing" S with a vertex c, the "closer", takes the same sum with the row of c, and gives a new
// entry of the table:
//
//     Haf(S + u + c) = sum over w in S + u of W[c, w] * D[S][w]
//
// plan.cuh explains classes, tiles, layers and the inner, middle and top levels. A block does a
// tile for all shots of its pack, and a thread makes one cell (cells.cuh) at a time. The terms w of
// a sum are split by where their cofactors come from, which gives three phases:
//
//   1. Start every inner and middle cell with the terms of the sources and the top classes.
//      Those lie in the table or come from earlier tiles, so all cells can start at once.
//   2. Finish these cells with the terms that they take from each other. Only this phase has to
//      go layer by layer.
//   3. Use them to make the top classes' cells for later tiles, and to close the subsets.
//
// In short, a "class" is one pair. The first two classes are "inner", the next few "middle", and
// the rest "top". A "tile" is all subsets with the same top classes, and a "layer" is its middle
// subsets of one size. A "cell" has the cofactors of one class's two vertices in the four inner
// subsets. An "extension" is a middle subset with a middle class to add to it, which makes one
// cell. The "pack" is the shots that share the block, and an "arena" is one shot's global memory
// (pack.cuh).
//
// A cell has a "side" for each of the two vertices. The two inner classes share one "inner cell",
// since each is in only two of the inner subsets. Its two "halves" have two entries on each side:
// the cofactor of one inner class where that is the only one held, and then that of the other where
// both are held. An "outer" class is a middle or a top one, and an "outer subset" is a subset of
// those.
//
// `OuterSums` and `InnerSums` are the running sums of one cell. They hold a pointer to their row of
// the weights, and the `cell` itself, which {} sets to zero. `add_source` adds the term of one
// source to them, `add_class` those of an outer class's two vertices, and `add_inner_cell` those of
// the four inner vertices. The last argument of `load_cell`, `store_cell`, `half_of` and `entry` is
// the bytes between a cell's chunks. `moved` adds so many bytes to a pointer.
//
// `notes()` is the start of the block's shared memory, which describes the work at hand. Its `Plan`
// has the sweep's operation `op`, and its numbers of sources and of `middle` classes. Its `Tile`
// has the mask `index` of the tile's top classes, and how many of them are `held` and `lacking`.
// Its `Shape` lists the middle subsets and the extensions layer by layer, with each subset's bit
// mask in `index`. `pack.space` has the sizes that the host has chosen: a pack has 2^pack_bits
// shots, and `cells_pitch` and `weights_pitch` are the distances between their parts of shared
// memory.

// The bytes of shared memory for the tile's cells, for all shots of the pack. The weights come
// behind them. Chunk c of every cell lies in plane c. The planes have a constant size, so one
// address and constant offsets reach a whole cell.
// A chunk is 16 bytes. In single precision, this is room for the 64 inner cells and the 192
// extensions of the largest tile, which has six middle classes. In double precision, five fit.
constexpr int CELLS_BYTES = 16384;
enum : int { PLANE_BYTES = CELLS_BYTES / CELL_CHUNKS };
// In phase 2, the first so many threads of a block finish a layer's inner cells, and the threads
// after them finish its extensions. A block has at least twice this many.
// That is enough for the largest layers, which have 20 subsets with two halves each, and 60
// extensions. The shots of a pack share these threads, and have smaller tiles.
constexpr int LAYER_THREADS = 64;

// Return the thread's index, rotated by up to three warps. The warps of a block get unequal shares
// of a tile, and each warp stays with one of the multiprocessor's four schedulers. Moving the
// shares on from tile to tile loads the schedulers evenly.
// A block has at least four warps, so one subtraction wraps the index around.
__device__ inline int rotated_thread(int tile) {
    const int thread = threadIdx.x + (tile & 3) * WARP;
    return thread < blockDim.x ? thread : thread - blockDim.x;
}

// One thread's share of the tile that `Sweep::locate` has described. Neighbouring threads work for
// different shots of the pack, and a thread always works for the same one, its `member`. In the
// methods, `subset` is the number of a middle subset in the `Shape`.
struct TileWork {
    const Pack pack{};
    const Plan& plan = pack.plan;
    const Tile& tile = notes().tile;
    const Shape& shape = notes().shape;
    const int bits = pack.space.pack_bits, member = pack.member_of(threadIdx.x);
    // This thread's index among the threads of its shot, and the number of those threads.
    const int own = rotated_thread(tile.index) >> bits, threads = blockDim.x >> bits;
    const int subsets = plan.middle_subsets, sources = plan.sources;
    const int first_top = INNER + plan.middle;  // the number of the first top class
    // A SWEEP only finds cofactors, and the other steps close the subsets. KEEP asks that the cells
    // be stored in the arena for a later step.
    const bool closes = plan.op != SWEEP, keeps = plan.storage == KEEP;

    // The weights are the part of W that this tile needs. They have a row for each class that a
    // subset can gain, and one for the closer. They have a column for each source, and two for each
    // class that a subset can hold. Both sources always get a column. Each entry is a `Weights`,
    // which holds the two edges from the column's vertex to the partners of the row's two vertices.
    const int rows = first_top + tile.lacking + closes, columns = 2 + 2 * (first_top + tile.held);
    const int pitch = columns + 1;  // odd, so that neighbouring rows lie in different banks
    Weights* const weights =
        (Weights*)(pack.scratch() + CELLS_BYTES) + member * pack.space.weights_pitch;
    Chunk* const cells = (Chunk*)pack.scratch() + member * pack.space.cells_pitch;
    const Arena arena = pack.arena(member);
    const int arena_step = subsets * CHUNK_BYTES;  // bytes between a cell's chunks in the arena

    // Return the bit mask of the outer subset that this tile and a middle subset make.
    __device__ int outer(int subset) const { return tile.index * subsets + shape.index[subset]; }
    // Return where a cell of this tile is stored for `Sweep::close_from_kept`.
    // The slots are the top classes, then the middle ones, and last the inner cell. `pack.stored`
    // gives where a slot's cells begin in the arena, and `arena.cell` finds one subset's cell from
    // there. `stored_slots` is the number of slots.
    __device__ Chunk* kept_cell(int slot, int subset) const {
        return arena.cell(pack.stored(tile.index, slot), subset);
    }
    // Return empty sums for the outer class, or the closer, that has this row of the weights.
    template <int sides> __device__ OuterSums<sides> outer_sums(int row) const {
        return {moved(weights, row * pitch * WEIGHTS_BYTES), {}};
    }
    // Return empty sums for an inner cell, or for one half of it. The inner classes have the rows 0
    // and 1. The sums take the row of class `half`, and the bytes from there to the other inner
    // row. A whole cell has `halves` = 2 and `half` = 0.
    template <int halves> __device__ InnerSums<halves> inner_sums(int half) const {
        const int step = pitch * WEIGHTS_BYTES;
        return {moved(weights, half * step), half ? -step : step, half, {}};
    }

    // Copy the weights from the shot's matrix into shared memory. A thread asks for several entries
    // before it stores the first, so that the waits for global memory overlap.
    __device__ void stage_weights() const {
        // This is a chosen number, and a larger one would take more registers. `Divisor`
        // (common/common.cuh) divides quickly.
        constexpr int AT_ONCE = 3;
        const cplx* matrix = pack.matrix(member);
        const Divisor by_rows{rows};
        for (int first = own; first < columns * rows; first += AT_ONCE * threads) {
            Weights found[AT_ONCE], *places[AT_ONCE];
#pragma unroll
            for (int i = 0; i < AT_ONCE; ++i) {
                // An index beyond the end reads the last entry again, and is not stored.
                const int at = min(first + i * threads, columns * rows - 1);
                const int column = by_rows.quotient(at), row = at - column * rows;
                // The tile lists the vertex of each column, and two vertices for each row, by their
                // indices in the matrix. That has `side` rows.
                const cplx* edges = matrix + tile.column[column] * pack.space.side;
                found[i] = {{edges[tile.row[2 * row]], edges[tile.row[2 * row + 1]]}};
                places[i] = weights + row * pitch + column;
            }
#pragma unroll
            for (int i = 0; i < AT_ONCE; ++i)
                if (first + i * threads < columns * rows) *places[i] = found[i];
        }
    }

    // Add the terms whose cofactors are in global memory: those of the sources, and of the top
    // classes that the tile holds. This and `add_middle` are the two hot loops. `arena.source`
    // reads a source's cofactors in the four inner subsets from the table.
    template <class Sums> __device__ void add_sources_and_top(Sums& sums, int subset) const {
#pragma unroll 1
        for (int which = 0; which < sources; ++which)
            add_source(sums, which, arena.source(which, outer(subset)));
        // The columns come in pairs: the sources, the inner and middle classes, and then the held
        // top classes. `origin` says where the cells of each of the last lie.
        const int* origin = tile.origin;
#pragma unroll 1
        for (int pair = 1 + first_top; pair < columns / 2; ++pair)
            add_class(sums, pair, load_cell(arena.cell(*origin++, subset), arena_step));
    }
    // Add the terms of the middle classes that the subset holds, whose cofactors are in shared
    // memory.
    // The lowest byte of `held` is the place of the first of their consecutive cells. Each further
    // four bits are one class's pair of columns, which is never 0.
    template <class Sums> __device__ void add_middle(Sums& sums, int subset) const {
        const Chunk* from = cells + (byte)shape.held[subset];
#pragma unroll 1
        for (unsigned pairs = shape.held[subset] >> 8; pairs; pairs >>= 4, ++from)
            add_class(sums, pairs & 15, load_cell(from, PLANE_BYTES));
    }

    // Phase 1: start each inner cell, and each cell that an extension makes. The inner cells go to
    // the last threads, which get the fewest extensions.
    __device__ void start_cells() const {
        for (int subset = threads - 1 - own; subset < subsets; subset += threads) {
            auto sums = inner_sums<2>(0);
            add_sources_and_top(sums, subset);
            store_cell(cells + subset, sums.cell, PLANE_BYTES);
        }
        // The last layer is the full subset, which has no extension, so this counts them all.
        const int extensions = shape.layers[plan.middle].first_extension;
        for (int at = own; at < extensions; at += threads) {
            // `added` is the number of the added class, which is also its row of the weights.
            // `place` is the index of the new cell in `cells`, where a subset's inner cell has the
            // subset's own number.
            const Extension extension = shape.extensions[at];
            auto sums = outer_sums<2>(extension.added);
            add_sources_and_top(sums, extension.subset);
            store_cell(cells + extension.place, sums.cell, PLANE_BYTES);
        }
    }

    // Finish one half of a subset's inner cell. The halves do not need each other, so two threads
    // share a cell.
    __device__ void finish_inner_half(int subset, int half) const {
        Chunk* const place = half_of(cells + subset, half, PLANE_BYTES);
        auto sums = inner_sums<1>(half);
        sums.cell = load_cell<2>(place, PLANE_BYTES);
        add_middle(sums, subset);
        // Each side's second entry takes its last terms from the first entries, which are complete.
        sums.add_own_class();
        store_cell<2>(place, sums.cell, PLANE_BYTES);
        if (!keeps) return;
        Chunk* const kept = kept_cell(stored_slots(plan) - 1, subset);
        store_cell<2>(half_of(kept, half, arena_step), sums.cell, arena_step);
    }

    // Phase 2: finish the inner cells of one layer's subsets, and the cells that their extensions
    // give to the next layer. An extension needs its subset's inner cell only for its last terms.
    // So some warps finish the inner cells while others begin on the extensions.
    __device__ void finish_layer(const Layer layer) const {
        if (own < 2 * layer.subsets) finish_inner_half(layer.first_subset + (own >> 1), own & 1);
        // For the threads of the inner cells this wraps around, so they take no extension.
        const unsigned rank = own - (LAYER_THREADS >> bits);
        const int at = layer.first_extension + rank;
        const bool extends = rank < layer.extensions;
        Extension extension;
        OuterSums<2> sums;
        if (extends) {
            extension = shape.extensions[at], sums = outer_sums<2>(extension.added);
            sums.cell = load_cell(cells + extension.place, PLANE_BYTES);
            add_middle(sums, extension.subset);
        }
        __syncthreads();  // the extensions need the finished inner cells
        if (!extends) return;
        sums.add_inner_cell(load_cell(cells + extension.subset, PLANE_BYTES));  // the last terms
        store_cell(cells + extension.place, sums.cell, PLANE_BYTES);
        if (!keeps) return;
        // `grown` is the number of the subset with the added class.
        const int slot = top_classes(plan) + extension.added - INNER;
        store_cell(kept_cell(slot, extension.grown), sums.cell, arena_step);
    }

    // Return the whole sum for one row of the weights over a finished subset.
    // `sides` is 2 for the row of a class, and 1 for the closer's.
    template <int sides> __device__ Cell whole_cell(int row, int subset) const {
        auto sums = outer_sums<sides>(row);
        add_sources_and_top(sums, subset);
        add_middle(sums, subset);
        sums.add_inner_cell(load_cell(cells + subset, PLANE_BYTES));
        return sums.cell;
    }

    // Phase 3: for each top class that the tile lacks, write the cells of the tile that has that
    // class to global memory. Neighbouring threads share a subset, so a warp's loops have about the
    // same length. `tile.target` says where each class's cells begin in the arena.
    __device__ void pass_on_cells() const {
        const int lacking = tile.lacking;
        const Divisor by_lacking{max(lacking, 1)};
        for (int at = own; at < subsets * lacking; at += threads) {
            const int subset = by_lacking.quotient(at), slot = at - subset * lacking;
            const Cell cell = whole_cell<2>(first_top + slot, subset);
            store_cell(arena.cell(tile.target[slot], subset), cell, arena_step);
        }
    }

    // Phase 3: close every subset of the tile, and write the results into the table. The closer has
    // the last row of the weights.
    __device__ void close_subsets() const {
        // The results may overwrite the second source, since both use the table's entries for the
        // subsets with u's own pair. Other threads may still be reading those.
        if (sources == 2) __syncthreads();
        for (int subset = threads - 1 - own; subset < subsets; subset += threads)
            arena.write_closed(outer(subset), whole_cell<1>(rows - 1, subset).side[0]);
    }

    // Write the sweep's result, which is the cofactors of the full subset, in the order of
    // `Plan::columns`. Only the last tile calls this.
    // That order is the two sources, and then the two vertices of each class. Each cofactor is read
    // from where its level keeps it: the table, the inner cell, a middle cell or the arena.
    __device__ void write_cofactors() const {
        // These are the middle and the inner subset that hold every class in use.
        const int full = subsets - 1, inner = last_inner(plan);
        for (int column = own; column < 2 + 2 * plan.columns.classes; column += threads) {
            const int j = column / 2 - 1, side = column % 2;  // j is -1 for the sources
            cplx cofactor = {0, 0};
            if (j < 0) {
                // The two inner classes are the lowest bits of a subset's mask. The table covers
                // all pairs of the shot, including u's own, which this sweep leaves out. So
                // `table_slot` inserts a zero at `own_bit`. The second source's cofactors lie
                // `own_stride` entries after the first's.
                const int slot = table_slot(plan.own_bit, 4 * outer(full) + inner);
                if (side < sources) cofactor = arena.table[side * plan.own_stride + slot];
            } else if (j < INNER) {
                // A side holds class 0 in {0}, class 1 in {0, 1}, class 1 in {1} and class 0 in
                // {0, 1}, in this order. `entry` reads one of the four.
                const int in_quad = plan.columns.classes == 1 ? 0 : 3 - 2 * j;  // see `Cell`
                cofactor = entry(cells + full, side, in_quad, PLANE_BYTES);
            } else if (j < first_top) {
                const int place = (byte)shape.held[full] + j - INNER;
                cofactor = entry(cells + place, side, inner, PLANE_BYTES);
            } else {
                const Chunk* cell = arena.cell(tile.origin[j - first_top], full);
                cofactor = entry(cell, side, inner, arena_step);
            }
            // Each shot has MOST_COLUMNS results, and `pack.slot` is its index in that array.
            pack.space.cofactors[pack.slot(member) * MOST_COLUMNS + column] = cofactor;
        }
    }

    // Do the whole tile. Every thread of the block must call this.
    __device__ void run() const {
        stage_weights();
        __syncthreads();
        start_cells();
        for (int index = 0, last = plan.middle; index <= last; ++index) {
            const Layer layer = shape.layers[index];
            __syncthreads();  // a layer reads the cells that were written last
            finish_layer(layer);
        }
        // The last layer has no extensions, so the barrier within it has followed every write to
        // `cells`.
        pass_on_cells();
        if (closes) close_subsets();
        else if (tile.lacking == 0) write_cofactors();
    }
};
