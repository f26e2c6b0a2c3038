// Take a block through the tiles of a sweep.
//
// The vertices of a matrix W come in fixed pairs, and a "table" holds the hafnian of each subset S
// of the pairs. For one more vertex u, a "sweep" finds the "cofactors" Haf(S + u − w) of the
// vertices w in every S. u is a "source", which means that its cofactor, Haf(S), is read from the
// table. A loop hafnian has a second source, whose edges are the loops. Its cofactor is the loop
// hafnian of S + u, since a vertex that takes its loop uses up no other. To "close" S with a
// further vertex, the "closer", is to sum that vertex's edges times the cofactors, which gives
// Haf(S + u + closer). The cofactor of w is such a sum too: it closes S without w's pair, and the
// closer is w's partner.
//
// tile.cuh states the recurrence and computes one tile, and plan.cuh explains the words. A tile
// reads the cells of the top classes that it holds, which earlier tiles have left in global memory.
// It writes those of the tiles that have one pair more. This file chooses the order of the tiles,
// and where those cells lie. There are two ways through a sweep:
//
//   run_all_tiles    The block does every tile, one after another.
//   close_from_kept  An earlier sweep has stored all cells, so the subsets need only be closed.
//                    That spares a second sweep when the same S + u is closed with a new vertex.
//
// A "class" is a pair of vertices, and the classes are inner, middle or top, in that order. There
// are INNER = 2 inner classes and `plan.middle` middle ones, and all but the inner ones are
// "outer". A "tile" is all subsets that have the same top classes. Bit j of a tile's index says
// whether it holds top class j. A "cell" has the cofactors of one class's two vertices, its
// `side`s, in one outer subset. Each side is a `Quad`, with a number for each of the four subsets
// of the inner classes. The two inner classes share one cell, since each is in only two of those
// four subsets. A cell lies in the shot's global memory, its "arena" (pack.cuh).
// `plan.columns.position` has each vertex's index in W. The two sources come first, and class j has
// the entries 2 + 2j and 3 + 2j.

// A block's view of the sweep that its plan describes. The block takes a "pack" of 2^pack_bits
// shots, its "members", through the sweep together, and `pack` finds their memory. `space` has the
// addresses and sizes that the host has chosen, and `notes()` is the start of the block's shared
// memory, which holds the plan and the description of the tile at hand.
struct Sweep {
    const Pack pack{};
    const Plan& plan = pack.plan;
    const Workspace& space = pack.space;
    Tile& tile = notes().tile;

    // Return where the cells of top class j begin in the arena, for a tile that holds it.
    // KEEP means that the whole sweep is stored for `close_from_kept`. Otherwise a place is used
    // again once its cells have been read. `stored` and `passing` give the place in these two
    // cases. `index` is the tile's, and the cells of all its middle subsets lie together.
    __device__ int cells_of(int index, int j) const {
        return plan.storage == KEEP ? pack.stored(index, j) : pack.passing(index, j);
    }

    // Describe the tile with this index in `notes().tile`. One warp calls this, and lane j takes
    // top class j.
    // The description lists the vertex of each column and the two of each row of the tile's
    // "weights", which are the edges that it needs. It also says where cells are read and written.
    __device__ void locate(int index) const {
        const int j = lane(), below_top = INNER + plan.middle, classes = top_classes(plan);
        // Counting the lower classes gives each class its place in the tile's two lists.
        const int held_slot = __popc(index & ((1u << j) - 1)), lacking_slot = j - held_slot;
        // Here the lanes stand for the sources and the vertices of the inner and middle classes.
        // The cofactor of a vertex is summed with the row of its partner, hence the ^ 1.
        // A sweep of fewer than two classes still has both inner ones. Position 0 stands in for
        // their vertices, and the results for them are never used.
        if (j < 2 + 2 * below_top) {
            const int position = j < 2 + 2 * plan.columns.classes ? plan.columns.position[j] : 0;
            tile.column[j] = position;
            if (j >= 2) tile.row[(j - 2) ^ 1] = position;
        }
        const int* pair = plan.columns.position + 2 + 2 * (below_top + j);
        // A class that the tile holds gives two columns, and cells to read.
        if (index >> j & 1) {
            short* column = tile.column + 2 + 2 * (below_top + held_slot);
            column[0] = pair[0], column[1] = pair[1];
            tile.origin[held_slot] = cells_of(index, j);
        } else if (j < classes) {
            // A class that it lacks gives a row, and cells to write.
            short* row = tile.row + 2 * (below_top + lacking_slot);
            row[0] = pair[1], row[1] = pair[0];
            tile.target[lacking_slot] = cells_of(index + (1 << j), j);
        }
        if (j == 0) {
            tile.index = index, tile.held = __popc(index), tile.lacking = classes - tile.held;
            short* row = tile.row + 2 * (below_top + tile.lacking);
            // The closer has the last row. A row names two vertices, so it fills both places, but
            // only the first one's sum is made.
            row[0] = row[1] = plan.closer;
        }
    }

    // Do the whole sweep. A tile needs only tiles with smaller indices, so rising order is safe.
    // The barriers let every warp see a tile's description, and keep the next tile from overwriting
    // it too early.
    __device__ void run_all_tiles() const {
        // The shape lists the middle subsets, and is the same for every tile. The block's threads
        // copy it to shared memory together.
        copy_words(notes().shape, space.shapes[plan.middle]);
        for (int index = 0; index < plan.tiles; ++index) {
            if (warp() == 0) locate(index);
            __syncthreads();
            TileWork{}.run();  // the whole block computes the tile that `notes().tile` describes
            __syncthreads();
        }
    }

    // Close every subset from the cells that an earlier sweep has stored, and write the results
    // into the table. Cofactors do not depend on the closer, so this takes only the closing sum of
    // tile.cuh, Σ_w W[closer, w]·cofactor[w]. It runs over the sources, the outer classes that the
    // subset holds, and the inner classes. A thread takes one outer subset at a time, with its four
    // inner subsets.
    __device__ void close_from_kept() const {
        const int subsets = plan.middle_subsets, first_top = INNER + plan.middle;
        const int member = pack.member_of(threadIdx.x);
        const Arena arena = pack.arena(member);
        // The member's W has `space.side` rows and columns, so `weight` reads down the closer's
        // column. `cplx` is a complex number in the job's precision.
        const cplx* edges = pack.matrix(member) + plan.closer;
        const int* position = plan.columns.position;
        const auto weight = [&](int column) { return edges[position[column] * space.side]; };
        // A cell is stored in chunks of 16 bytes, and the same chunk of all middle subsets lies
        // together. `step` is the bytes between one cell's chunks, and `stride` the threads that
        // work for one shot. The low bits of a thread's index choose its member, and the others its
        // first subset.
        const int step = subsets * CHUNK_BYTES, stride = blockDim.x >> space.pack_bits;
        for (int at = threadIdx.x >> space.pack_bits; at < plan.tiles * subsets; at += stride) {
            const int index = at / subsets, subset = at % subsets;
            // The shape turns a middle subset's number into its bit mask, so `outer` is the mask of
            // all outer classes, with the middle ones lowest.
            const int outer = index * subsets + space.shapes[plan.middle].index[subset];
            const auto kept = [&](int slot) {
                return load_cell(arena.cell(pack.stored(index, slot), subset), step);
            };
            Quad closed = {};
            // This adds the term of one vertex, given its cofactors. `add_product(s, a, b)` adds
            // a·b to s, and `arena.source` reads a source's cofactors from the table.
            const auto add = [&](int column, Quad vertex) {
#pragma unroll
                for (int inner = 0; inner < 4; ++inner)
                    add_product(closed.of[inner], weight(column), vertex.of[inner]);
            };
            for (int source = 0; source < plan.sources; ++source)
                add(source, arena.source(source, outer));
            for (int j = INNER; j < plan.columns.classes; ++j) {
                if ((outer >> (j - INNER) & 1) == 0) continue;
                // The stored cells have the top classes first, then the middle ones, and the inner
                // cell last.
                const int slot = j < first_top ? top_classes(plan) + j - INNER : j - first_top;
                const Cell cell = kept(slot);
                add(2 + 2 * j, cell.side[0]), add(3 + 2 * j, cell.side[1]);
            }
            const Cell inner = kept(stored_slots(plan) - 1);
            // `add_inner` takes the weights of one side's vertices in the classes 0 and 1, and adds
            // their terms to the inner subsets that hold them. If there is no class 1, column 0
            // stands in for it. Its terms reach only inner subsets that are not written.
#pragma unroll
            for (int side = 0; side < 2 && plan.columns.classes; ++side)
                add_inner(
                    closed, weight(2 + side), weight(plan.columns.classes > 1 ? 4 + side : 0),
                    inner.side[side]);
            arena.write_closed(outer, closed);
        }
        __syncthreads();
    }
};
