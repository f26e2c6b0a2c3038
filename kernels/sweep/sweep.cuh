// Take a block through the tiles of a sweep.
//
// tile.cuh states the recurrence and computes one tile, and plan.cuh explains the words. A tile
// reads the cells of the top classes that it holds, which earlier tiles have left in global memory.
// It writes those of the tiles that have one pair more. This file chooses the order of the tiles,
// and where those cells lie. There are three ways through a sweep:
//
//   run_all_tiles    One block does every tile, one after another.
//   run_ranked_tile  Many blocks share a large sweep, with a launch for each layer of tiles.
//   close_from_kept  An earlier sweep has stored all cells, so the subsets need only be closed.

// A top class in one tile, which is all that is needed to say where its cells lie. The tile is the
// one at hand, or the one that has one more pair of this class.
struct TopClass {
    int tile, j, copies;  // the tile's index, the number of the top class, and its pairs there
    int lower_digits;  // the part of the tile's index that the classes before j make
    int slot;  // the class's place among the top classes that the tile holds
    bool is_grown;  // whether this is the tile with one more pair
};

// A block's view of the sweep that its plan describes.
struct Sweep {
    const Pack pack{};
    const Plan& plan = pack.plan;
    const Workspace& space = pack.space;
    Tile& tile = notes().tile;

    // Describe the tile with this index in `notes().tile`. One warp calls this, and lane j takes
    // top class j. `cells(TopClass)` returns where a class's cells begin in the arena.
    template <class Cells> __device__ void locate(int index, Cells cells) const {
        const int j = lane(), below_top = INNER + plan.middle;
        const bool is_top = j < top_classes(plan);
        const int count = is_top ? top_counts(plan)[j] : 0;
        const int stride = is_top ? plan.tile_stride[j] : 1, turn = index / stride;
        // `copies` is digit j of the tile's index, which is how many pairs of class j it holds.
        const int copies = turn % (count + 1), lower_digits = index - turn * stride;
        // Counting the votes of the lower lanes gives each class its place in the tile's two lists.
        const unsigned held = __ballot_sync(ALL_LANES, copies > 0), before = (1u << j) - 1;
        const unsigned lacking = __ballot_sync(ALL_LANES, copies < count);
        const int held_slot = __popc(held & before), lacking_slot = __popc(lacking & before);
        // Here the lanes stand for the sources and the vertices of the inner and middle classes.
        // The cofactor of a vertex is summed with the row of its partner, hence the ^ 1.
        if (j < 2 + 2 * below_top) {
            const int position = j < 2 + 2 * plan.used ? plan.vertex[j] : 0;
            tile.column[j] = position;
            if (j >= 2) tile.row[(j - 2) ^ 1] = position;
        }
        const int* pair = plan.vertex + 2 + 2 * (below_top + j);
        // A class that the tile holds gives two columns, and cells to read.
        if (copies > 0) {
            short* column = tile.column + 2 + 2 * (below_top + held_slot);
            column[0] = pair[0], column[1] = pair[1];
            tile.origin[held_slot] = cells({index, j, copies, lower_digits, held_slot, false});
        }
        // A class that can gain a pair gives a row, and cells to write.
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
            row[0] = row[1] = plan.closer;  // the closer has the last row
        }
    }

    // Copy the list of middle subsets into shared memory. The whole block calls this.
    __device__ void load_shape() const { copy_words(notes().shape, space.shapes[plan.shape]); }

    // Compute the tile that the first warp has located. The barriers let every warp see that
    // description, and keep the next tile from overwriting it too early.
    __device__ void run_tile() const {
        __syncthreads();
        TileWork{}.run();
        __syncthreads();
    }

    // Do the whole sweep in this block. A tile needs only tiles with smaller indices, so rising
    // order is safe.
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

    // Do one tile of a layered sweep: the one with this rank among the tiles that hold `layer`
    // pairs. Only two layers of cells are stored, in two buffers that take turns, with each tile at
    // its rank.
    __device__ void run_ranked_tile(int layer, int rank) const {
        const int classes = top_classes(plan), pitch = space.most_layers, *count = top_counts(plan);
        // With the first row skipped, ways[j * pitch + s] counts the subsets of the classes after j
        // that hold s pairs.
        const int* ways = ways_of(space, pack.block) + pitch;
        if (warp() == 0) {
            int index = 0;
            // Turn the rank into the tile's index. Each further pair of class j skips all tiles
            // that have fewer.
            for (int j = 0, left = layer, rest = rank; j < classes; ++j)
                for (; rest >= ways[j * pitch + left]; --left)
                    rest -= ways[j * pitch + left], index += plan.tile_stride[j];
            locate(index, [&](TopClass top) {
                // The rank of this tile is known. That of a grown tile is found from its digits, by
                // the reverse of the loop above.
                const int own_layer = layer + top.is_grown, digits = top.is_grown * classes;
                int own_rank = top.is_grown ? 0 : rank, tile = top.tile;
                for (int j = 0, left = own_layer; j < digits; tile /= count[j++] + 1)
                    for (int copies = tile % (count[j] + 1); copies; --copies)
                        own_rank += ways[j * pitch + left--];
                // Each tile has room for as many classes as a tile of its layer can hold.
                return plan.first_cell + own_layer % 2 * plan.layer_cells +
                       (own_rank * min(own_layer, classes) + top.slot) * plan.middle_subsets;
            });
        }
        run_tile();
    }

    // Close every subset from the cells that an earlier sweep has stored. Cofactors do not depend
    // on the closer, so this takes only the closing sum of tile.cuh. A thread takes one outer
    // subset at a time, with its four inner subsets.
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
            // Read the outer subset digit by digit, and add the classes that it holds.
            for (int j = INNER, rest = outer; j < plan.used; ++j) {
                const int before = rest, count = plan.count[j];
                rest = count == 1 ? rest >> 1 : rest / (count + 1);
                if (before == rest * (count + 1)) continue;  // the digit is 0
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
