// One tile of a sweep, in three phases. Only the second has to go layer by layer.
//
//   1. Start every cell of the tile, with what it takes from the sources and the top classes.
//   2. Finish them, with what they take from each other.
//   3. From those, make the cells that other tiles need, and close the subsets.

// The tile's cells, for all shots of the pack. Their chunks lie in planes of a constant size, so
// that one address serves a whole cell. The weights come behind them.
constexpr int CELLS_BYTES = 16384;
enum : int { PLANE_BYTES = CELLS_BYTES / CELL_CHUNKS };
// In the second phase, so many threads share a layer's inner cells, and as many its extensions.
constexpr int LAYER_THREADS = 64;

// A block's warps have unequal shares of a tile, and each stays with one of the multiprocessor's
// four schedulers. So the shares move on by a warp from tile to tile.
__device__ inline int rotated_thread(int tile) {
    const int thread = threadIdx.x + (tile & 3) * WARP;
    return thread < blockDim.x ? thread : thread - blockDim.x;
}

// One thread's share of a tile. It always works for the same shot of the pack.
struct TileWork {
    const Pack pack{};
    const Plan& plan = pack.plan;
    const Tile& tile = notes().tile;
    const Shape& shape = notes().shape;
    const int bits = pack.space.pack_bits, member = pack.member_of(threadIdx.x);
    // This thread's place among those of its shot, and their number.
    const int own = rotated_thread(tile.index) >> bits, threads = blockDim.x >> bits;
    const int subsets = plan.middle_subsets, sources = plan.sources;
    const int first_top = INNER + plan.middle;
    const bool closes = plan.op != SWEEP, keeps = plan.storage == KEEP;

    const int rows = first_top + tile.lacking + closes, columns = 2 + 2 * (first_top + tile.held);
    const int pitch = columns + 1;  // odd, so that neighbouring rows lie in different banks
    Weights* const weights =
        (Weights*)(pack.scratch() + CELLS_BYTES) + member * pack.space.weights_pitch;
    Chunk* const cells = (Chunk*)pack.scratch() + member * pack.space.cells_pitch;
    const Arena arena = pack.arena(member);
    const int arena_step = subsets * CHUNK_BYTES;  // between the chunks of a cell there

    __device__ int outer(int subset) const { return tile.index * subsets + shape.index[subset]; }
    __device__ Chunk* kept_cell(int slot, int subset) const {
        return arena.cell(pack.stored(tile.index, slot), subset);
    }
    template <int sides> __device__ OuterSums<sides> outer_sums(int row) const {
        return {moved(weights, row * pitch * WEIGHTS_BYTES), {}};
    }
    template <int halves> __device__ InnerSums<halves> inner_sums(int half) const {
        const int step = pitch * WEIGHTS_BYTES;
        return {moved(weights, half * step), half ? -step : step, half, {}};
    }

    // A thread asks for several entries before it waits for the first.
    __device__ void stage_weights() const {
        constexpr int AT_ONCE = 3;
        const cplx* matrix = pack.matrix(member);
        const Divisor by_rows{rows};
        for (int first = own; first < columns * rows; first += AT_ONCE * threads) {
            Weights found[AT_ONCE], *places[AT_ONCE];
#pragma unroll
            for (int i = 0; i < AT_ONCE; ++i) {
                const int at = min(first + i * threads, columns * rows - 1);
                const int column = by_rows.quotient(at), row = at - column * rows;
                const cplx* edges = matrix + tile.column[column] * pack.space.side;
                found[i] = {{edges[tile.row[2 * row]], edges[tile.row[2 * row + 1]]}};
                places[i] = weights + row * pitch + column;
            }
#pragma unroll
            for (int i = 0; i < AT_ONCE; ++i)
                if (first + i * threads < columns * rows) *places[i] = found[i];
        }
    }

    // The two hot loops: what a subset has in global memory, and what it has in shared memory.
    template <class Sums> __device__ void add_sources_and_top(Sums& sums, int subset) const {
#pragma unroll 1
        for (int which = 0; which < sources; ++which)
            add_source(sums, which, arena.source(which, outer(subset)));
        const int* origin = tile.origin;
#pragma unroll 1
        for (int pair = 1 + first_top; pair < columns / 2; ++pair)
            add_class(sums, pair, load_cell(arena.cell(*origin++, subset), arena_step));
    }
    template <class Sums> __device__ void add_middle(Sums& sums, int subset) const {
        const Chunk* from = cells + (byte)shape.held[subset];
#pragma unroll 1
        for (unsigned pairs = shape.held[subset] >> 8; pairs; pairs >>= 4, ++from)
            add_class(sums, pairs & 15, load_cell(from, PLANE_BYTES));
    }

    // Phase 1. The inner cells go to the last threads, which get the fewest extensions.
    __device__ void start_cells() const {
        for (int subset = threads - 1 - own; subset < subsets; subset += threads) {
            auto sums = inner_sums<2>(0);
            add_sources_and_top(sums, subset);
            store_cell(cells + subset, sums.cell, PLANE_BYTES);
        }
        const int extensions = shape.layers[plan.middle_layers - 1].first_extension;
        for (int at = own; at < extensions; at += threads) {
            const Extension extension = shape.extensions[at];
            auto sums = outer_sums<2>(extension.added);
            add_sources_and_top(sums, extension.subset);
            store_cell(cells + extension.place, sums.cell, PLANE_BYTES);
        }
    }

    __device__ void finish_inner_half(int subset, int half) const {
        Chunk* const place = half_of(cells + subset, half, PLANE_BYTES);
        auto sums = inner_sums<1>(half);
        sums.cell = load_cell<2>(place, PLANE_BYTES);
        add_middle(sums, subset);
        sums.add_own_class();
        store_cell<2>(place, sums.cell, PLANE_BYTES);
        if (!keeps) return;
        Chunk* const kept = kept_cell(stored_slots(plan) - 1, subset);
        store_cell<2>(half_of(kept, half, arena_step), sums.cell, arena_step);
    }

    // Phase 2. Some warps finish the layer's inner cells, while others begin on its extensions.
    __device__ void finish_layer(const Layer layer) const {
        if (own < 2 * layer.subsets) finish_inner_half(layer.first_subset + (own >> 1), own & 1);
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
        __syncthreads();  // for the inner cells
        if (!extends) return;
        sums.add_inner_cell(load_cell(cells + extension.subset, PLANE_BYTES));
        multiply(sums.cell, extension.copies);
        store_cell(cells + extension.place, sums.cell, PLANE_BYTES);
        if (!keeps) return;
        const int slot = top_classes(plan) + extension.added - INNER;
        store_cell(kept_cell(slot, shape.grown[at]), sums.cell, arena_step);
    }

    template <int sides> __device__ Cell whole_cell(int row, int subset) const {
        auto sums = outer_sums<sides>(row);
        add_sources_and_top(sums, subset);
        add_middle(sums, subset);
        sums.add_inner_cell(load_cell(cells + subset, PLANE_BYTES));
        return sums.cell;
    }

    // Phase 3. Neighbouring threads share a subset, so a warp's loops have about one length.
    __device__ void pass_on_cells() const {
        const int lacking = tile.lacking;
        const Divisor by_lacking{max(lacking, 1)};
        for (int at = own; at < subsets * lacking; at += threads) {
            const int subset = by_lacking.quotient(at), slot = at - subset * lacking;
            Cell cell = whole_cell<2>(first_top + slot, subset);
            multiply(cell, tile.copies[slot]);
            store_cell(arena.cell(tile.target[slot], subset), cell, arena_step);
        }
    }

    __device__ void close_subsets() const {
        if (sources == 2) __syncthreads();  // the results may replace the second source
        for (int subset = threads - 1 - own; subset < subsets; subset += threads)
            arena.write_closed(outer(subset), whole_cell<1>(rows - 1, subset).side[0]);
    }

    // From the full subset, in the order of the plan's vertices.
    __device__ void write_cofactors() const {
        const int full = subsets - 1, inner = last_inner(plan);
        for (int column = own; column < 2 + 2 * plan.used; column += threads) {
            const int j = column / 2 - 1, side = column % 2;
            cplx cofactor = {0, 0};
            if (j < 0) {
                const int slot = table_slot(plan.own_bit, 4 * outer(full) + inner);
                if (side < sources) cofactor = arena.table[side * plan.own_stride + slot];
            } else if (j < INNER) {
                const int in_quad = plan.used == 1 ? 0 : 3 - 2 * j;  // see `Cell`
                cofactor = entry(cells + full, side, in_quad, PLANE_BYTES);
            } else if (j < first_top) {
                const int place = (byte)shape.held[full] + j - INNER;
                cofactor = entry(cells + place, side, inner, PLANE_BYTES);
            } else {
                const Chunk* cell = arena.cell(tile.origin[j - first_top], full);
                cofactor = entry(cell, side, inner, arena_step);
            }
            pack.space.cofactors[pack.slot(member) * MOST_VERTICES + column] = cofactor;
        }
    }

    __device__ void run() const {
        stage_weights();
        __syncthreads();
        start_cells();
        for (int index = 0, layers = plan.middle_layers; index < layers; ++index) {
            const Layer layer = shape.layers[index];
            __syncthreads();  // a layer reads the cells that were written last
            finish_layer(layer);
        }
        pass_on_cells();
        if (closes) close_subsets();
        else if (tile.lacking == 0) write_cofactors();
    }
};
