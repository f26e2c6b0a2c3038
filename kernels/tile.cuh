// The sweep: a hafnian and all its cofactors, without subtraction.
//
//     D[T + pair of v][v] = k · Σ_{w ∈ T + sources} edges[partner of v, w]·D[T][w]
//
// Here k is the number of v's pairs in the grown subset. A thread takes one outer subset and one
// class to add, and makes a cell: both vertices of that class, in all four inner subsets. So six
// loads of 16 bytes feed 64 multiply-adds in single precision. Each entry is one thread's sum in a
// fixed order, so results repeat exactly.

// A quad holds one vertex, in each inner subset.
// The inner vertices have a cell too. Its quads hold class 0 in {0}, class 1 in {1}, and then
// classes 0 and 1 in {0, 1}.
struct Cell {
    Quad side[2];
};
// What one vertex adds to the two sides of a cell.
struct alignas(16) Weights {
    cplx to[2];
};

// In shared memory the chunks of eight neighbours are interleaved, so that they fill the banks.
constexpr int IN_GLOBAL = 1, IN_SHARED = 8;
__device__ inline int interleaved(int item, int chunks) { return (item & ~7) * chunks + (item & 7); }

template <int STEP> __device__ inline void store(Chunk* chunks, const Cell& cell) {
    store<STEP>(chunks, cell.side[0], 0), store<STEP>(chunks, cell.side[1], 1);
}
template <int STEP> __device__ inline cplx entry(const Chunk* chunks, int side, int inner) {
    return chunks[(side * QUAD_CHUNKS + inner / PER_CHUNK) * STEP].of[inner % PER_CHUNK];
}

__device__ inline void add_vertex(Quad& sums, cplx weight, const Quad& vertex) {
#pragma unroll
    for (int inner = 0; inner < 4; ++inner) add_product(sums.of[inner], weight, vertex.of[inner]);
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
struct Notes {
    Plan plan;
    Tile tile;
};

struct Sweep {
    const Workspace& space;
    const Plan& plan;
    Tile& tile;
    long long block;
    int side;  // of a shot's matrix

    __device__ static Chunk* shared(int at) { return (Chunk*)shared_memory + at; }
    __device__ int member_of(int item) const { return item & ((1 << space.pack_bits) - 1); }
    __device__ long long slot(int member) const { return (block << space.pack_bits) + member; }
    __device__ cplx* table(int member) const { return space.arenas + slot(member) * space.arena_size; }
    __device__ const cplx* matrix(int member) const { return space.matrices + slot(member) * side * side; }
    __device__ Chunk* cell(int member, int index) const { return (Chunk*)((Cell*)table(member) + index); }
    __device__ int stored(int tile_index, int slot) const {
        return plan.first_cell + (tile_index * stored_slots(plan) + slot) * plan.middle_subsets;
    }
    __device__ int rows() const { return INNER + plan.middle + tile.lacking + (plan.op != SWEEP); }

    __device__ Quad read_sources(int member, int outer, int source) const {
        Quad quad = {};
        const cplx* entries = table(member) + source * plan.own_stride;
#pragma unroll
        for (int inner = 0; inner < 4; ++inner)
            if (inner <= last_inner(plan)) quad.of[inner] = entries[table_slot(plan, 4 * outer + inner)];
        return quad;
    }

    __device__ void write_closed(int member, int outer, const Quad& closed) const {
        cplx* entries = table(member) + plan.target;
#pragma unroll
        for (int inner = 0; inner < 4; ++inner)
            if (inner <= last_inner(plan) && 4 * outer + inner >= plan.least)
                entries[table_slot(plan, 4 * outer + inner + plan.grown)] = closed.of[inner];
    }

    // By one warp, with a lane for each top class. `cells(tile, is_grown, class, slot)` says where
    // the cells of a class lie, for this tile or for the one that has a pair more.
    template <class Cells> __device__ void locate(int index, Cells cells) const {
        const int j = lane(), below_top = INNER + plan.middle;
        const bool is_top = j < top_classes(plan);
        const int count = is_top ? top_counts(plan)[j] : 0;
        const int copies = is_top ? index / plan.tile_stride[j] % (count + 1) : 0;
        const unsigned held = __ballot_sync(ALL_LANES, copies > 0), before = (1u << j) - 1;
        const unsigned lacking = __ballot_sync(ALL_LANES, copies < count);
        const int held_slot = __popc(held & before), lacking_slot = __popc(lacking & before);
        if (j < 2 + 2 * below_top) {
            const int position = j < 2 + 2 * plan.used ? plan.vertex[j] : 0;
            tile.column[j] = position;
            if (j >= 2) tile.row[(j - 2) ^ 1] = position;
        }
        const int* pair = plan.vertex + 2 + 2 * (below_top + j);
        if (copies > 0) {
            int* column = tile.column + 2 + 2 * (below_top + held_slot);
            column[0] = pair[0], column[1] = pair[1];
            tile.origin[held_slot] = cells(index, false, j, held_slot);
        }
        if (copies < count) {
            int* row = tile.row + 2 * (below_top + lacking_slot);
            row[0] = pair[1], row[1] = pair[0];
            tile.target[lacking_slot] = cells(index + plan.tile_stride[j], true, j, held_slot);
            tile.copies[lacking_slot] = copies + 1;
        }
        if (j == 0) {
            tile.index = index, tile.held = __popc(held), tile.lacking = __popc(lacking);
            int* row = tile.row + 2 * (below_top + __popc(lacking));
            row[0] = row[1] = plan.closer;
        }
    }

    __device__ void stage_inputs(const Shape& shape) const {
        const int pitch = rows() << space.pack_bits, columns = 2 + 2 * (INNER + plan.middle + tile.held);
        for (int at = threadIdx.x; at < columns * pitch; at += blockDim.x) {
            const int* row = tile.row + 2 * (at % pitch >> space.pack_bits);
            const cplx* column = matrix(member_of(at)) + tile.column[at / pitch] * side;
            ((Weights*)shared(space.weights_at))[at] = {{column[row[0]], column[row[1]]}};
        }
        const int items = plan.middle_subsets << space.pack_bits;
        for (int at = blockDim.x - 1 - threadIdx.x; at < items; at += blockDim.x) {
            const int outer = tile.index * plan.middle_subsets + shape.subsets[at >> space.pack_bits].index;
            Chunk* staged = shared(space.sources_at) + interleaved(at, plan.sources * QUAD_CHUNKS);
            for (int source = 0; source < plan.sources; ++source)
                store<IN_SHARED>(staged, read_sources(member_of(at), outer, source), source);
        }
    }

    // The cells of a middle layer lie slot by slot: the lowest class of each subset, and so on.
    __device__ int slot_pitch(int subsets) const {
        return round_up(subsets << space.pack_bits, IN_SHARED) * 2 * QUAD_CHUNKS;
    }
    __device__ Chunk* middle_cells(int layer, int item) const {
        return shared(space.layers_at + layer % 2 * space.layer_size) + interleaved(item, 2 * QUAD_CHUNKS);
    }
    __device__ Chunk* inner_cell(int item) const {
        return shared(space.inner_at) + interleaved(item, 2 * QUAD_CHUNKS);
    }

    // The hot loops. Call add(weights, quad) for the sources and each outer vertex of a subset.
    template <class Add>
    __device__ void for_each_vertex(
        int layer, Layer size, int item, Subset subset, const Weights* weights, int pitch, Add add) const {
        const int staged = (size.first_subset << space.pack_bits) + item;
        const Chunk* from = shared(space.sources_at) + interleaved(staged, plan.sources * QUAD_CHUNKS);
        add(weights, load<IN_SHARED>(from, 0));
        if (plan.sources == 2) add(weights + pitch, load<IN_SHARED>(from, 1));

        weights += (2 + 2 * INNER) * pitch, from = middle_cells(layer, item);
#pragma unroll 1
        for (unsigned held = subset.held; held; held &= held - 1, from += slot_pitch(size.subsets)) {
            const Weights* column = weights + 2 * (__ffs(held) - 1) * pitch;
            add(column, load<IN_SHARED>(from, 0));
            add(column + pitch, load<IN_SHARED>(from, 1));
        }

        weights += 2 * plan.middle * pitch;
        const Chunk* own = cell(member_of(item), subset.index);
#pragma unroll 1
        for (int held = 0, end = tile.held; held < end; ++held, weights += 2 * pitch) {
            const Chunk* top = (const Chunk*)((const Cell*)own + tile.origin[held]);
            const Quad first = load<IN_GLOBAL>(top, 0), second = load<IN_GLOBAL>(top, 1);
            add(weights, first);
            add(weights + pitch, second);
        }
    }

    __device__ void make_inner_cell(int layer, Layer size, int item, Subset subset, int pitch) const {
        const Weights* weights = (const Weights*)shared(space.weights_at) + member_of(item);
        const int next_row = 1 << space.pack_bits;
        Cell sums = {};
        for_each_vertex(layer, size, item, subset, weights, pitch, [&](const Weights* column, Quad vertex) {
            const Weights first = column[0], second = column[next_row];
#pragma unroll
            for (int side = 0; side < 2; ++side) {
                add_product(sums.side[side].of[0], first.to[side], vertex.of[0]);
                add_product(sums.side[side].of[1], second.to[side], vertex.of[0]);
                add_product(sums.side[side].of[2], first.to[side], vertex.of[2]);
                add_product(sums.side[side].of[3], second.to[side], vertex.of[1]);
            }
        });
#pragma unroll
        for (int other = 0; other < 2; ++other) {
            const Weights first = weights[(4 + other) * pitch];
            const Weights second = weights[(2 + other) * pitch + next_row];
#pragma unroll
            for (int side = 0; side < 2; ++side) {
                add_product(sums.side[side].of[2], first.to[side], sums.side[other].of[1]);
                add_product(sums.side[side].of[3], second.to[side], sums.side[other].of[0]);
            }
        }
        store<IN_SHARED>(inner_cell(item), sums);
        if (plan.storage != KEEP) return;
        const int kept = stored(tile.index, stored_slots(plan) - 1) + subset.index;
        store<IN_GLOBAL>(cell(member_of(item), kept), sums);
    }

    // A layer's first warps make its inner cells. The others start on all other cells meanwhile.
    __device__ void make_layer(const Shape& shape, int layer) const {
        const int bits = space.pack_bits, pitch = rows() << bits, first_top = INNER + plan.middle;
        const int leaving = rows() - first_top;
        const Layer size = shape.layers[layer];
        const int inner_items = size.subsets << bits, first_item = round_up(inner_items, WARP);
        const int items = first_item + ((size.extensions + size.subsets * leaving) << bits);
        if (threadIdx.x < inner_items) {
            const Subset subset = shape.subsets[size.first_subset + (threadIdx.x >> bits)];
            make_inner_cell(layer, size, threadIdx.x, subset, pitch);
        }
        for (int first = 0; first < items; first += blockDim.x) {
            const int at = first + threadIdx.x, member = member_of(at), task = (at - first_item) >> bits;
            const bool is_busy = first_item <= at && at < items;
            Extension step = {};
            Cell sums = {};
            const Weights* weights = (const Weights*)shared(space.weights_at) + member;
            int item = 0, row = 0;
            if (is_busy) {
                if (task < size.extensions) {
                    step = shape.extensions[size.first_extension + task];
                    item = step.rank, row = INNER + step.added;
                } else {
                    item = (task - size.extensions + 0.5f) * __fdividef(1, leaving);
                    row = first_top + task - size.extensions - item * leaving;
                    const Subset subset = shape.subsets[size.first_subset + item];
                    step.index = subset.index, step.held = subset.held;
                }
                item = (item << bits) + member, weights += row << bits;
                for_each_vertex(
                    layer, size, item, {step.index, step.held}, weights, pitch,
                    [&](const Weights* column, Quad vertex) {
                        const Weights both = *column;
                        add_vertex(sums.side[0], both.to[0], vertex);
                        add_vertex(sums.side[1], both.to[1], vertex);
                    });
            }
            if (first == 0) __syncthreads();  // the inner cells are ready
            if (!is_busy) continue;
#pragma unroll
            for (int side = 0; side < 2; ++side) {
                const Quad vertices = load<IN_SHARED>(inner_cell(item), side);
                const Weights first = weights[(2 + side) * pitch], second = weights[(4 + side) * pitch];
                add_inner(sums.side[0], first.to[0], second.to[0], vertices);
                add_inner(sums.side[1], first.to[1], second.to[1], vertices);
            }
            if (row == first_top + tile.lacking) {
                write_closed(member, tile.index * plan.middle_subsets + step.index, sums.side[0]);
                continue;
            }
            const int copies = row < first_top ? step.copies : tile.copies[row - first_top];
            if (copies > 1) {
#pragma unroll
                for (int at = 0; at < CELL; ++at)
                    sums.side[at / 4].of[at % 4] = sums.side[at / 4].of[at % 4] * (real)copies;
            }
            if (row >= first_top) {
                store<IN_GLOBAL>(cell(member, tile.target[row - first_top] + step.index), sums);
                continue;
            }
            Chunk* grown = middle_cells(layer + 1, (step.grown_rank << bits) + member);
            store<IN_SHARED>(grown + step.slot * slot_pitch(shape.layers[layer + 1].subsets), sums);
            if (plan.storage != KEEP) continue;
            const int kept = stored(tile.index, top_classes(plan) + step.added) + step.grown_index;
            store<IN_GLOBAL>(cell(member, kept), sums);
        }
    }

    // From the full subset, in the order of the plan's vertices.
    __device__ void write_cofactors() const {
        const int inner = last_inner(plan), last = plan.middle_subsets - 1;
        for (int at = threadIdx.x; at < (2 + 2 * plan.used) << space.pack_bits; at += blockDim.x) {
            const int member = member_of(at), column = at >> space.pack_bits;
            const int j = column / 2 - 1, side = column % 2;
            cplx cofactor = {0, 0};
            if (j < 0) {
                const int subset = table_slot(plan, 4 * (plan.tiles * plan.middle_subsets - 1) + inner);
                if (side < plan.sources) cofactor = table(member)[subset + side * plan.own_stride];
            } else if (j < INNER) {
                cofactor = entry<IN_SHARED>(inner_cell(member), side, inner - 1 + j);
            } else if (j < INNER + plan.middle) {
                const Chunk* cells = middle_cells(plan.middle_layers - 1, member);
                cofactor = entry<IN_SHARED>(cells + (j - INNER) * slot_pitch(1), side, inner);
            } else {
                const int top = tile.origin[j - INNER - plan.middle] + last;
                cofactor = entry<IN_GLOBAL>(cell(member, top), side, inner);
            }
            space.cofactors[slot(member) * MOST_VERTICES + column] = cofactor;
        }
    }

    // The first warp has located the tile.
    __device__ void run_tile() const {
        const Shape& shape = space.shapes[plan.shape];
        __syncthreads();
        stage_inputs(shape);
        __syncthreads();
        for (int layer = 0; layer < plan.middle_layers; ++layer) {
            make_layer(shape, layer);
            __syncthreads();  // the next layer reads this one's results
        }
        if (plan.op == SWEEP && tile.lacking == 0) write_cofactors();
        __syncthreads();
    }

    // In the order of their indices, each tile comes after those that it needs.
    __device__ void run_all_tiles() const {
        for (int index = 0; index < plan.tiles; ++index) {
            if (warp() == 0) locate(index, [&](int tile, bool, int j, int) { return stored(tile, j); });
            run_tile();
        }
    }

    // One tile of a layer of tiles. Only two layers are stored, with each tile at its rank.
    __device__ void run_ranked_tile(int layer, int rank) const {
        const int classes = top_classes(plan), pitch = space.most_layers, *count = top_counts(plan);
        const int* ways = ways_of(space, block) + pitch;
        if (warp() == 0) {
            int index = 0;
            for (int j = 0, left = layer, rest = rank; j < classes; ++j)
                for (; rest >= ways[j * pitch + left]; --left)
                    rest -= ways[j * pitch + left], index += plan.tile_stride[j];
            locate(index, [&](int tile, bool is_grown, int, int slot) {
                const int own_layer = layer + is_grown;
                int own_rank = is_grown ? 0 : rank;
                for (int j = 0, left = own_layer; is_grown && j < classes; tile /= count[j++] + 1)
                    for (int copies = tile % (count[j] + 1); copies; --copies)
                        own_rank += ways[j * pitch + left--];
                return plan.first_cell + own_layer % 2 * plan.layer_cells +
                       (own_rank * min(own_layer, classes) + slot) * plan.middle_subsets;
            });
        }
        run_tile();
    }

    // Close every subset from the cells that a sweep has kept.
    __device__ void close_from_kept() const {
        const int subsets = plan.middle_subsets, first_top = INNER + plan.middle;
        for (int at = threadIdx.x; at < plan.tiles * subsets << space.pack_bits; at += blockDim.x) {
            const int member = member_of(at), outer = at >> space.pack_bits;
            const Cell* cells = (const Cell*)cell(member, stored(outer / subsets, 0) + outer % subsets);
            auto weight = [&](int column) { return matrix(member)[plan.vertex[column] * side + plan.closer]; };
            auto kept = [&](int slot, int side) { return load<IN_GLOBAL>((const Chunk*)(cells + slot * subsets), side); };
            Quad closed = {};
            for (int source = 0; source < plan.sources; ++source)
                add_vertex(closed, weight(source), read_sources(member, outer, source));
            for (int j = INNER, rest = outer; j < plan.used; ++j) {
                const int before = rest, count = plan.count[j];
                rest = count == 1 ? rest >> 1 : rest / (count + 1);
                if (before == rest * (count + 1)) continue;
                const int slot = j < first_top ? top_classes(plan) + j - INNER : j - first_top;
                const Quad first = kept(slot, 0), second = kept(slot, 1);
                add_vertex(closed, weight(2 + 2 * j), first), add_vertex(closed, weight(3 + 2 * j), second);
            }
            for (int side = 0; side < 2 && plan.used; ++side) {
                const cplx second = weight(plan.used > 1 ? 4 + side : 0);
                add_inner(closed, weight(2 + side), second, kept(stored_slots(plan) - 1, side));
            }
            write_closed(member, outer, closed);
        }
        __syncthreads();
    }
};
