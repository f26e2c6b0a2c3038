// The sweep: a hafnian and all its cofactors, without subtraction.
//
//     D[T + pair of v][v] = k · Σ_{w ∈ T + sources} edges[partner of v, w]·D[T][w]
//
// Here k is the number of v's pairs in the grown subset. A thread takes one outer subset and one
// class to add, and makes a cell: both vertices of that class, in all four inner subsets. So six
// loads of 16 bytes feed 64 multiply-adds in single precision. Each entry is one thread's sum in a
// fixed order, so results repeat exactly.

// A quad holds one vertex, in each inner subset. The inner vertices have a cell too. Its quads hold
// class 0 in {0}, class 1 in {1}, and then classes 0 and 1 in {0, 1}.
struct Cell {
    Quad side[2];
};
// What one vertex adds to the two sides of a cell.
struct alignas(16) Weights {
    cplx to[2];
};
enum : int { WEIGHTS_BYTES = sizeof(Weights), CELL_CHUNKS = 2 * QUAD_CHUNKS };

__device__ inline void store_cell(Chunk* to, const Cell& cell, int step) {
    store(to, cell.side[0], step), store(to, cell.side[1], step);
}
__device__ inline cplx entry(const Chunk* cell, int side, int inner, int step) {
    return moved(cell, (side * QUAD_CHUNKS + inner / PER_CHUNK) * step)->of[inner % PER_CHUNK];
}

// sums.side[s].of[i] += weight(s, i)·value(i). Neighbouring instructions are independent.
template <class Weight, class Value>
__device__ inline void add_products(Cell& sums, Weight weight, Value value) {
#pragma unroll
    for (int at = 0; at < 2 * CELL; ++at) {
        const int side = at / 4 % 2, i = at % 4;
        const cplx a = weight(side, i), b = value(i);
        cplx& sum = sums.side[side].of[i];
        if (at < CELL) sum = {fma(a.re, b.re, sum.re), fma(a.re, b.im, sum.im)};
        else sum = {fma(-a.im, b.im, sum.re), fma(a.im, b.re, sum.im)};
    }
}
// One side of the inner cell, with the weights of classes 0 and 1.
__device__ inline void add_inner(Quad& sums, cplx first, cplx second, const Quad& vertices) {
    add_product(sums.of[1], first, vertices.of[0]), add_product(sums.of[2], second, vertices.of[1]);
    add_product(sums.of[3], first, vertices.of[2]), add_product(sums.of[3], second, vertices.of[3]);
}

// One subset of the top classes. Its weights have a column for each vertex that a subset can hold,
// and a row for each class that one can take, and for the closer.
struct Tile {
    int index, held, lacking;
    int column[MOST_VERTICES], row[MOST_VERTICES];  // their positions
    int origin[MOST_CLASSES], target[MOST_CLASSES], copies[MOST_CLASSES];  // of the top classes
};
// The start of shared memory. What is read from here takes no register between the steps.
struct Notes {
    Workspace space;
    int block, first_shot;
    float spent;  // the work in this launch
    Plan plan;
    Tile tile;
    Shape shape;
};

__device__ inline Notes& notes() { return *(Notes*)shared_memory; }

// A block's view of its workspace.
struct Pack {
    const Workspace& space = notes().space;
    const Plan& plan = notes().plan;
    const long long block = notes().block;

    __device__ int member_of(int item) const { return item & ((1 << space.pack_bits) - 1); }
    __device__ long long slot(int member) const { return (block << space.pack_bits) + member; }
    __device__ cplx* table(int member) const {
        return in_global(space.arenas) + slot(member) * space.arena_size;
    }
    __device__ cplx* matrix(int member) const {
        return in_global(space.matrices) + slot(member) * space.side * space.side;
    }
    // The cells of one class in one tile lie together, chunk by chunk, in the order of the shape.
    __device__ Chunk* chunks(int member) const { return (Chunk*)table(member); }
    __device__ static Chunk* cell_at(Chunk* chunks, int first_cell, int subset) {
        return chunks + subset + (long long)first_cell * CELL_CHUNKS;
    }
    __device__ int stored(int tile, int slot) const {
        return plan.first_cell + (tile * stored_slots(plan) + slot) * plan.middle_subsets;
    }

    // Cells that are not kept have one reader, `stride` tiles after their writer. So a ring of that
    // length holds them, and stays in the cache. A class of several pairs alternates between two.
    __device__ int passing(int tile, int j) const {
        const int stride = plan.tile_stride[j], turn = tile / stride;
        const int ring = (turn % (top_counts(plan)[j] + 1) - 1) % 2;
        const int place = 2 * (stride - 1) + ring * stride + tile - turn * stride;
        return plan.first_cell + place * plan.middle_subsets;
    }

    __device__ Quad read_sources(int member, int outer, int source) const {
        Quad quad = {};
        const cplx* entries = table(member) + source * plan.own_stride;
#pragma unroll
        for (int inner = 0; inner < 4; ++inner)
            if (inner <= last_inner(plan))
                quad.of[inner] = entries[table_slot(plan, 4 * outer + inner)];
        return quad;
    }

    __device__ void write_closed(int member, int outer, const Quad& closed) const {
        cplx* entries = table(member) + plan.target;
#pragma unroll
        for (int inner = 0; inner < 4; ++inner)
            if (inner <= last_inner(plan) && 4 * outer + inner >= plan.least)
                entries[table_slot(plan, 4 * outer + inner + plan.grown)] = closed.of[inner];
    }
};

// One thread's share of a tile. It always works for the same shot of the pack. An item is a subset
// of the layer in one shot. A layer's cells lie slot by slot, from each item's lowest class on.
struct TileWork {
    const Pack pack{};
    const Tile& tile = notes().tile;
    const Shape& shape = notes().shape;
    const int bits = pack.space.pack_bits, member = pack.member_of(threadIdx.x);
    const int sources = pack.plan.sources, held = tile.held, first_top = INNER + pack.plan.middle;
    // The rows whose results leave the tile.
    const int leaving = tile.lacking + (pack.plan.op != SWEEP);
    const Divisor by_leaving{max(leaving, 1)};
    const bool keeps = pack.plan.storage == KEEP, counts = !pack.plan.is_plain;
    // In bytes: between the columns of the weights, and between the chunks of a cell.
    const int pitch = (first_top + leaving) * WEIGHTS_BYTES << bits;
    const int global_step = pack.plan.middle_subsets * CHUNK_BYTES;
    const int source_step = global_step << bits;
    Chunk* const cells = pack.chunks(member);
    Chunk* const own_chunks = (Chunk*)shared_memory + member;
    Weights* const own_weights = moved((Weights*)shared_memory + member, pack.space.weights_at);

    __device__ Chunk* chunk_of(int first, int rank) const {
        return moved(own_chunks, first + step_of(rank));
    }
    __device__ Weights* weights_for(int row) const { return own_weights + (row << bits); }
    __device__ int step_of(int subsets) const { return subsets * (CHUNK_BYTES << bits); }

    __device__ void stage_inputs() const {
        const int rows = first_top + leaving, columns = 2 + 2 * (first_top + held);
        const int subsets = pack.plan.middle_subsets;
        const int first = threadIdx.x >> bits, stride = blockDim.x >> bits;
        for (int at = stride - 1 - first; at < subsets; at += stride) {
            Chunk* to = chunk_of(pack.space.sources_at, at);
            for (int source = 0; source < sources; ++source)
                store(
                    to, pack.read_sources(member, tile.index * subsets + shape.index[at], source),
                    source_step);
        }
        const cplx* matrix = pack.matrix(member);
        const Divisor by_rows{rows};
#pragma unroll 2
        for (int at = first; at < columns * rows; at += stride) {
            const int column = by_rows.quotient(at), *row = tile.row + 2 * (at - column * rows);
            const cplx* edges = matrix + tile.column[column] * pack.space.side;
            *weights_for(at) = {{edges[row[0]], edges[row[1]]}};
        }
    }

    // The hot loops. Call add(fetch(weights), quad) for a subset's sources and outer vertices.
    template <class Fetch, class Add>
    __device__ void for_each_vertex(
        Layer layer, int rank, const Weights* weights, Fetch fetch, Add add) const {
        const int subset = layer.first_subset + rank, step = step_of(layer.subsets);
        unsigned classes = shape.classes[subset];
        const Chunk* from = chunk_of(pack.space.sources_at, subset);
        add(fetch(weights), load(from, source_step));
        if (sources == 2) add(fetch(moved(weights, pitch)), load(from, source_step));

        const auto add_class = [&](const Weights* column, const Chunk*& cell, int step) {
            const auto weights = fetch(column);
            const Quad first = load(cell, step), second = load(cell, step);
            add(weights, first), add(fetch(moved(column, pitch)), second);
        };
        weights = moved(weights, 2 * pitch), from = chunk_of(pack.space.cells_at, rank);
        const Weights* next = moved(weights, (classes & 15) * 2 * pitch);
#pragma unroll 1
        while (classes) {
            const Weights* column = next;
            classes >>= 4, next = moved(weights, (classes & 15) * 2 * pitch);
            add_class(column, from, step);
        }

        weights = moved(weights, first_top * 2 * pitch);
#pragma unroll 1
        for (int slot = 0; slot < held; ++slot, weights = moved(weights, 2 * pitch))
            add_class(weights, from = Pack::cell_at(cells, tile.origin[slot], subset), global_step);
    }

    __device__ void make_inner_cell(Layer layer, int rank) const {
        struct Both {
            Weights of[2];
        };
        const Weights* weights = own_weights;
        Cell sums = {};
        for_each_vertex(
            layer, rank, weights,
            [&](const Weights* column) { return Both{{column[0], column[1 << bits]}}; },
            [&](Both both, Quad vertex) {
                add_products(
                    sums, [&](int side, int i) { return both.of[i % 2].to[side]; },
                    [&](int i) { return vertex.of[i < 2 ? 0 : 4 - i]; });
            });
#pragma unroll
        for (int other = 0; other < 2; ++other) {
            const Weights first = *moved(weights, (4 + other) * pitch);
            const Weights second = moved(weights, (2 + other) * pitch)[1 << bits];
#pragma unroll
            for (int side = 0; side < 2; ++side) {
                add_product(sums.side[side].of[2], first.to[side], sums.side[other].of[1]);
                add_product(sums.side[side].of[3], second.to[side], sums.side[other].of[0]);
            }
        }
        store_cell(chunk_of(pack.space.inner_at, rank), sums, step_of(layer.subsets));
        if (keeps) keep(stored_slots(pack.plan) - 1, layer.first_subset + rank, sums);
    }

    __device__ void keep(int slot, int subset, const Cell& cell) const {
        store_cell(Pack::cell_at(cells, pack.stored(tile.index, slot), subset), cell, global_step);
    }

    __device__ static void multiply(Cell& cell, int copies) {
        if (copies == 1) return;
#pragma unroll
        for (int at = 0; at < CELL; ++at)
            cell.side[at / 4].of[at % 4] = cell.side[at / 4].of[at % 4] * (real)copies;
    }

    __device__ void store_leaving(int slot, int subset, Cell& cell) const {
        if (slot == tile.lacking)
            return pack.write_closed(
                member, tile.index * pack.plan.middle_subsets + shape.index[subset], cell.side[0]);
        Chunk* to = Pack::cell_at(cells, tile.target[slot], subset);
        if (counts) multiply(cell, tile.copies[slot]);
        store_cell(to, cell, global_step);
    }

    // Whatever can be, is looked up before the barrier, while the inner cells are still being made.
    __device__ void make_cell(Layer layer, int task, bool waits) const {
        const int extension = layer.first_extension + task;
        const bool stays = task < layer.extensions;
        int rank = by_leaving.quotient(task - layer.extensions);
        int row = first_top + task - layer.extensions - rank * leaving;
        Cell sums;
        Chunk* to;
        const Chunk* inner;
        const Weights* weights;
        if (task < layer.tasks) {
            if (stays) rank = shape.rank[extension], row = shape.added[extension];
            sums = {}, weights = weights_for(row);
            for_each_vertex(
                layer, rank, weights, [](const Weights* column) { return *column; },
                [&](Weights both, Quad vertex) {
                    add_products(
                        sums, [&](int side, int) { return both.to[side]; },
                        [&](int i) { return vertex.of[i]; });
                });
            to = chunk_of(pack.space.cells_at, stays ? shape.place[extension] : 0);
            inner = chunk_of(pack.space.inner_at, rank), weights = moved(weights, 2 * pitch);
        }
        if (waits) __syncthreads();
        if (task >= layer.tasks) return;
#pragma unroll
        for (int side = 0; side < 2; ++side, weights = moved(weights, pitch)) {
            const Weights first = *weights, second = *moved(weights, 2 * pitch);
            const Quad vertices = load(inner, step_of(layer.subsets));
            add_inner(sums.side[0], first.to[0], second.to[0], vertices);
            add_inner(sums.side[1], first.to[1], second.to[1], vertices);
        }
        if (!stays) return store_leaving(row - first_top, layer.first_subset + rank, sums);
        if (counts) multiply(sums, shape.copies[extension]);
        store_cell(to, sums, step_of(layer.grown_subsets));
        if (keeps) keep(top_classes(pack.plan) + row - INNER, shape.grown[extension], sums);
    }

    // The first warps make the layer's inner cells, while the last start on its other tasks. Each
    // task is a cell. Those of the next layer come in the last round, and overwrite this layer's.
    __device__ void make_layer(Layer layer) const {
        const int own = threadIdx.x >> bits, stride = blockDim.x >> bits;
        int task = stride - 1 - own;
        for (int left = layer.tasks + round_up(layer.subsets, WARP >> bits); left > stride;
             left -= stride)
            task += stride;
        if (own < layer.subsets) make_inner_cell(layer, own);
        for (bool is_first = true; task >= 0; task -= stride, is_first = false)
            make_cell(layer, task, is_first || task < stride);
    }

    // From the full subset, in the order of the plan's vertices.
    __device__ void write_cofactors() const {
        const Plan& plan = pack.plan;
        const int inner = last_inner(plan), step = CHUNK_BYTES << bits;
        for (int column = threadIdx.x >> bits; column < 2 + 2 * plan.used;
             column += blockDim.x >> bits) {
            const int j = column / 2 - 1, side = column % 2;
            cplx cofactor = {0, 0};
            if (j < 0) {
                const Chunk* staged = chunk_of(pack.space.sources_at, plan.middle_subsets - 1);
                if (side < sources) cofactor = entry(staged, side, inner, source_step);
            } else if (j < INNER) {
                cofactor = entry(chunk_of(pack.space.inner_at, 0), side, inner - 1 + j, step);
            } else if (j < first_top) {
                cofactor =
                    entry(chunk_of(pack.space.cells_at, 0), 2 * (j - INNER) + side, inner, step);
            } else {
                const Chunk* cell =
                    Pack::cell_at(cells, tile.origin[j - first_top], plan.middle_subsets - 1);
                cofactor = entry(cell, side, inner, global_step);
            }
            pack.space.cofactors[pack.slot(member) * MOST_VERTICES + column] = cofactor;
        }
    }

    __device__ void run() const {
        stage_inputs();
        __syncthreads();
        for (int layer = 0, layers = pack.plan.middle_layers; layer < layers; ++layer) {
            make_layer(layer_of(shape, layer, leaving));
            __syncthreads();  // the next layer reads this one's results
        }
        if (leaving == 0) write_cofactors();
    }
};
