// Take a block through the tiles of a sweep.

// A top class in the tile at hand, or in the one that has a pair more of it.
struct TopClass {
    int tile, j, copies;
    int lower_digits;  // the part of the tile's index that the classes before j make
    int slot;          // among the classes that the tile holds
    bool is_grown;
};

struct Sweep {
    const Pack pack{};
    const Plan& plan = pack.plan;
    const Workspace& space = pack.space;
    Tile& tile = notes().tile;

    // By one warp, with a lane for each top class. `cells(class)` says where its cells lie.
    template <class Cells> __device__ void locate(int index, Cells cells) const {
        const int j = lane(), below_top = INNER + plan.middle;
        const bool is_top = j < top_classes(plan);
        const int count = is_top ? top_counts(plan)[j] : 0;
        const int stride = is_top ? plan.tile_stride[j] : 1, turn = index / stride;
        const int copies = turn % (count + 1), lower_digits = index - turn * stride;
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
            short* column = tile.column + 2 + 2 * (below_top + held_slot);
            column[0] = pair[0], column[1] = pair[1];
            tile.origin[held_slot] = cells({index, j, copies, lower_digits, held_slot, false});
        }
        if (copies < count) {
            short* row = tile.row + 2 * (below_top + lacking_slot);
            row[0] = pair[1], row[1] = pair[0];
            tile.target[lacking_slot] =
                cells({index + stride, j, copies + 1, lower_digits, held_slot, true});
            tile.copies[lacking_slot] = copies + 1;
        }
        if (j == 0) {
            tile.index = index, tile.held = __popc(held), tile.lacking = __popc(lacking);
            short* row = tile.row + 2 * (below_top + __popc(lacking));
            row[0] = row[1] = plan.closer;
        }
    }

    __device__ void load_shape() const { copy_words(notes().shape, space.shapes[plan.shape]); }

    // The first warp has located the tile.
    __device__ void run_tile() const {
        __syncthreads();
        TileWork{}.run();
        __syncthreads();
    }

    // In the order of their indices, each tile comes after those that it needs.
    __device__ void run_all_tiles() const {
        load_shape();
        for (int index = 0; index < plan.tiles; ++index) {
            if (warp() == 0)
                locate(index, [&](TopClass top) {
                    if (plan.storage == KEEP) return pack.stored(top.tile, top.j);
                    return pack.passing(top.j, top.copies, top.lower_digits);
                });
            run_tile();
        }
    }

    // One tile of a layer of tiles. Only two layers are stored, with each tile at its rank.
    __device__ void run_ranked_tile(int layer, int rank) const {
        const int classes = top_classes(plan), pitch = space.most_layers, *count = top_counts(plan);
        const int* ways = ways_of(space, pack.block) + pitch;
        if (warp() == 0) {
            int index = 0;
            for (int j = 0, left = layer, rest = rank; j < classes; ++j)
                for (; rest >= ways[j * pitch + left]; --left)
                    rest -= ways[j * pitch + left], index += plan.tile_stride[j];
            locate(index, [&](TopClass top) {
                const int own_layer = layer + top.is_grown, digits = top.is_grown * classes;
                int own_rank = top.is_grown ? 0 : rank, tile = top.tile;
                for (int j = 0, left = own_layer; j < digits; tile /= count[j++] + 1)
                    for (int copies = tile % (count[j] + 1); copies; --copies)
                        own_rank += ways[j * pitch + left--];
                return plan.first_cell + own_layer % 2 * plan.layer_cells +
                       (own_rank * min(own_layer, classes) + top.slot) * plan.middle_subsets;
            });
        }
        run_tile();
    }

    // Close every subset from the cells that a sweep has kept.
    __device__ void close_from_kept() const {
        const int subsets = plan.middle_subsets, first_top = INNER + plan.middle;
        const int member = pack.member_of(threadIdx.x);
        const Arena arena = pack.arena(member);
        const cplx* edges = pack.matrix(member) + plan.closer;
        const auto weight = [&](int column) { return edges[plan.vertex[column] * space.side]; };
        const int step = subsets * CHUNK_BYTES, stride = blockDim.x >> space.pack_bits;
        for (int at = threadIdx.x >> space.pack_bits; at < plan.tiles * subsets; at += stride) {
            const int index = at / subsets, subset = at % subsets;
            const int outer = index * subsets + space.shapes[plan.shape].index[subset];
            const auto kept = [&](int slot) {
                return load_cell(arena.cell(pack.stored(index, slot), subset), step);
            };
            Quad closed = {};
            const auto add = [&](int column, Quad vertex) {
#pragma unroll
                for (int inner = 0; inner < 4; ++inner)
                    add_product(closed.of[inner], weight(column), vertex.of[inner]);
            };
            for (int source = 0; source < plan.sources; ++source)
                add(source, arena.source(source, outer));
            for (int j = INNER, rest = outer; j < plan.used; ++j) {
                const int before = rest, count = plan.count[j];
                rest = count == 1 ? rest >> 1 : rest / (count + 1);
                if (before == rest * (count + 1)) continue;
                const int slot = j < first_top ? top_classes(plan) + j - INNER : j - first_top;
                const Cell cell = kept(slot);
                add(2 + 2 * j, cell.side[0]), add(3 + 2 * j, cell.side[1]);
            }
            const Cell inner = kept(stored_slots(plan) - 1);
#pragma unroll
            for (int side = 0; side < 2 && plan.used; ++side)
                add_inner(
                    closed, weight(2 + side), weight(plan.used > 1 ? 4 + side : 0),
                    inner.side[side]);
            arena.write_closed(outer, closed);
        }
        __syncthreads();
    }
};
