// What a block keeps in shared memory, and where its shots' tables and cells lie in global memory.
//
// A "pack" is the shots that one block takes through a program together, and a "member" is one of
// them. plan.cuh explains classes, tiles and cells, and tile.cuh the sweep that uses them.
//
// In short, a shot's "table" has a hafnian for each subset of its pairs of vertices, which are
// called "classes". The first two classes are "inner", the next few "middle", and the rest "top".
// The last two kinds are "outer". A "tile" is all subsets with the same top classes. A "cell" has
// the eight cofactors of one class's two vertices, in the four inner subsets of one outer subset. A
// subset's bit mask has the inner classes lowest, so outer subset o with no inner class is 4·o.
//
// A "program" is the list of steps that draws a shot, and each step is for one vertex u. A "sweep"
// finds, for every subset S, the "cofactors" Haf(S + u − v) of its vertices v. A vertex's
// "position" is its index in the shot, an "edge" is the matrix entry of two vertices, and a "loop"
// is the weight with which a vertex stays unpaired. A tile's "weights" are the edges that it needs.
//
// The cofactor of v in S is a sum over the cofactors of S without v's class, each times its edge to
// v's partner. So a subset makes the cell of each class that it lacks, for the subset that has
// gained that class. The sums start from the "sources", whose cofactors are in the table: u, and
// with loops a further vertex whose edges are the loops. The same sum with the edges of another
// vertex, the "closer", gives the hafnian of the subset with u and that vertex.
//
// The `Workspace` has the pointers to global memory and the sizes that the host has chosen. A pack
// has 2^pack_bits members, and each has an "arena" of `arena_size` entries and room for a matrix of
// `side` rows. The `Plan` describes the sweep at hand. In it, `middle_subsets` counts a tile's
// middle subsets, and `first_cell` is where the cells begin in an arena. The `Shape` lists the
// middle subsets by their size.
//
// `cplx` is a complex number in the job's precision, to which `narrow` converts a double one. A
// `Quad` has four in its array `of`, one for each inner subset. A `Chunk` is 16 bytes, the most
// that one instruction loads, and a cell has CELL_CHUNKS. `moved` advances a pointer by bytes, and
// `in_global` tells the compiler that one leads to global memory. `lane()` is a thread's index
// among the WARP threads of its warp. MOST_PAIRS bounds the classes of a sweep, and MOST_COLUMNS
// their vertices together with the two sources.

// The description of the tile at hand, which `Sweep::locate` writes. The tile's weights have a
// column for each source and each vertex that a subset can hold. They have a row, with the edges of
// both vertices, for each class that a subset can gain, and one for the closer.
struct Tile {
    int index, held, lacking;  // the tile's index, and how many top classes it holds and lacks
    // The positions in the shot: one vertex for each column, and two for each row.
    short column[MOST_COLUMNS], row[MOST_COLUMNS];
    // `origin` says where the cells of each held top class are read in the arena, and `target`
    // where those of each lacking one go.
    int origin[MOST_PAIRS], target[MOST_PAIRS];
};
// The start of a block's shared memory. Values that are read from here occupy no register between
// the steps.
struct Notes {
    Workspace space;
    int block, first_shot;  // the block's index in the workspace, and its pack's first shot
    Plan plan;
    Tile tile;
    Shape shape;
};

__device__ inline Notes& notes() { return *(Notes*)shared_memory; }

// One shot's global memory, which holds its table and behind that its cells.
// `first` and `second` are the bytes by which a table entry moves if its subset gains inner class 0
// or 1, or 0 if that class is unused, as in a sweep of fewer than two classes. `table_slot`
// (plan.cuh) turns a subset into its index. The table also has a bit for u's own pair, which the
// sweep's subsets lack, so that function inserts a zero at the bit `own_bit`.
struct Arena {
    const Plan& plan;
    cplx* const table;
    const int own_bit = plan.own_bit;
    const int first = plan.inner_steps[0], second = plan.inner_steps[1];

    // Return the table's entries for source 0 or 1, in the four inner subsets of an outer subset.
    // If an inner class is unused, a subset with it gets the entry of the one without. That does no
    // harm, since only its supersets take from it, and they do not exist either.
    // Source 0 is the vertex from which the sweep starts, whose cofactor is the subset's own
    // hafnian. Source 1 stands for the loops, and its cofactor is the loop hafnian of the subset
    // with u. An earlier step has left that `own_stride` entries further on, in the half of the
    // table that is meant for u's pair.
    __device__ Quad source(int which, int outer) const {
        const cplx* empty = table + (which * plan.own_stride + table_slot(own_bit, 4 * outer));
        const cplx* with_second = moved(empty, second);
        return {{*empty, *moved(empty, first), *with_second, *moved(with_second, first)}};
    }

    // Write the closed values of an outer subset's inner subsets into the table, as far as they
    // exist.
    // A closed value is the hafnian of the subset with the source and one more vertex, the closer.
    // The plan says where it belongs. `target` is an offset in the table, and `grown` is the bit of
    // a class that the subset gains by being closed, or 0.
    __device__ void write_closed(int outer, const Quad& closed) const {
        cplx* empty = table + (plan.target + table_slot(own_bit, 4 * outer + plan.grown));
        cplx* with_second = moved(empty, second);
        *empty = closed.of[0];
        if (first) *moved(empty, first) = closed.of[1];
        if (second) *with_second = closed.of[2], *moved(with_second, first) = closed.of[3];
    }

    // Return the first chunk of a middle subset's cell. The cells of one class in one tile lie
    // together from `first_cell` on: chunk 0 of every subset in the order of the `Shape`, then
    // chunk 1, and so on. Neighbouring threads thus read neighbouring addresses.
    __device__ Chunk* cell(int first_cell, int subset) const {
        return (Chunk*)table + subset + (long long)first_cell * CELL_CHUNKS;
    }
};

// A block's view of its workspace.
struct Pack {
    const Workspace& space = notes().space;
    const Plan& plan = notes().plan;
    const long long block = notes().block;

    // Return the rest of shared memory, which the tiles and the draws use in turn.
    __device__ char* scratch() const { return (char*)shared_memory + space.scratch_at; }
    // Return the member that the thread with this index works for. Neighbours take different ones.
    __device__ int member_of(int item) const { return item & ((1 << space.pack_bits) - 1); }
    // Return a member's index in the workspace's arrays that have a part for each shot.
    __device__ long long slot(int member) const { return (block << space.pack_bits) + member; }
    __device__ Arena arena(int member) const {
        return {plan, in_global(space.arenas) + slot(member) * space.arena_size};
    }
    __device__ cplx* matrix(int member) const {
        return in_global(space.matrices) + slot(member) * space.side * space.side;
    }
    // Return where one class's cells in a tile begin if the whole sweep is stored. A sweep is
    // stored if a later step may reuse its cells. A tile then has `stored_slots` slots: one for
    // each top class, then one for each middle class, and last one that the inner classes share,
    // since each of those is in only two of the four inner subsets. Here and in `passing`, the
    // result is counted in cells, and is for `Arena::cell`.
    __device__ int stored(int tile, int slot) const {
        return plan.first_cell + (tile * stored_slots(plan) + slot) * plan.middle_subsets;
    }

    // Return where the cells of top class j in a tile begin if the sweep is not stored. Such cells
    // have one reader, which comes 2ʲ tiles after their writer. So a ring of that length holds
    // them, and it stays in the cache. The first 2ʲ − 1 places are left to the classes before j.
    // `tile` is the reader's index, whose bit i says whether it holds top class i. The writer's
    // differs only in bit j, so their lower bits give the place in the ring.
    __device__ int passing(int tile, int j) const {
        const int lower = (1 << j) - 1;
        return plan.first_cell + (lower + (tile & lower)) * plan.middle_subsets;
    }
};

// The (n + 1) × (n + 1) scaled edges of one shot, from which its tiles take their weights. The last
// row and column have the loops. A whole warp calls the methods that renew them.
// `Shot` (photons.cuh) supplies the edges. A vertex is "placed" once its kind, which for a photon
// is its mode, is known. n is even.
//
// n is the number of the shot's vertices. Each has a scale that keeps the hafnian in range, and
// `scaled_edge(a, b)` is their edge times both scales, or for b = n the scaled loop of a. A vertex
// that is not placed has the kind UNPLACED.
struct Matrix {
    const Shot& shot;
    cplx* const entries;
    const int n = shot.shots.n;

    // Write one scaled edge into both halves of the matrix, if both of its vertices are placed.
    __device__ void collect_one(int a, int b) const {
        if (shot.kind(a) == UNPLACED || (b < n && shot.kind(b) == UNPLACED)) return;
        entries[a * (n + 1) + b] = entries[b * (n + 1) + a] = narrow(shot.scaled_edge(a, b));
    }
    // Renew the matrix's row and column of one position.
    __device__ void collect(int position) const {
        for (int other = lane(); other <= n; other += WARP) collect_one(position, other);
        __syncwarp();
    }
    // Renew the whole matrix. Row a of its lower triangle has a + 2 entries with the loop. Rows a
    // and n − 1 − a are joined into one of n + 3 entries, so that every lane has work.
    __device__ void collect_all() const {
        for (int at = lane(); at < n / 2 * (n + 3); at += WARP) {
            // Row a has the columns 0 … a, and one further entry, which stands for the loop.
            const int row = at / (n + 3), column = at % (n + 3);
            const int a = column <= row + 1 ? row : n - 1 - row;
            const int b = column <= row + 1 ? column : column - row - 2;
            collect_one(a, b > a ? n : b);
        }
        __syncwarp();
    }
};
