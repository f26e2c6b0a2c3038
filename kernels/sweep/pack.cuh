// What a block keeps in shared memory, and where its shots' tables and cells lie in global memory.
//
// A "pack" is the shots that one block takes through a program together, and a "member" is one of
// them. plan.cuh explains classes, tiles and cells, and tile.cuh the sweep that uses them.

// The description of the tile at hand, which `Sweep::locate` writes. The tile's weights have a
// column for each vertex that a subset can hold. They have a row for each class that can gain a
// pair, and one for the closer.
struct Tile {
    // The tile's index, how many top classes it holds, and how many can gain a pair.
    int index, held, lacking;
    // The positions in the shot: one vertex for each column, and two for each row.
    short column[MOST_VERTICES], row[MOST_VERTICES];
    // `origin` says where the cells of each held top class are read in the arena. For each that can
    // gain a pair, `target` says where its new cells go, and `copies` how many pairs it has then.
    int origin[MOST_CLASSES], target[MOST_CLASSES], copies[MOST_CLASSES];
};
// The start of a block's shared memory. Values that are read from here occupy no register between
// the steps.
struct Notes {
    Workspace space;
    int block, first_shot;  // the block's index in the workspace, and its pack's first shot
    float spent;  // the work that the block has done in this launch
    Plan plan;
    Tile tile;
    Shape shape;
};

__device__ inline Notes& notes() { return *(Notes*)shared_memory; }

// One shot's global memory, which holds its table and behind that its cells.
struct Arena {
    const Plan& plan;
    cplx* const table;
    const int own_bit = plan.own_bit;
    const int first = plan.inner_steps[0], second = plan.inner_steps[1];

    // Return the table's entries for source 0 or 1, in the four inner subsets of an outer subset.
    // If an inner class is unused, a subset with it gets the entry of the one without. That does no
    // harm, since only its supersets take from it, and they do not exist either.
    __device__ Quad source(int which, int outer) const {
        const cplx* empty = table + (which * plan.own_stride + table_slot(own_bit, 4 * outer));
        const cplx* with_second = moved(empty, second);
        return {{*empty, *moved(empty, first), *with_second, *moved(with_second, first)}};
    }

    // Write the closed values of an outer subset's inner subsets into the table, as far as they
    // exist and the plan wants them.
    __device__ void write_closed(int outer, const Quad& closed) const {
        if (4 * outer < plan.least) return;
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
    __device__ int member_of(int item) const { return item & ((1 << space.pack_bits) - 1); }
    // Return a member's index in the workspace's arrays that have a part for each shot.
    __device__ long long slot(int member) const { return (block << space.pack_bits) + member; }
    __device__ Arena arena(int member) const {
        return {plan, in_global(space.arenas) + slot(member) * space.arena_size};
    }
    __device__ cplx* matrix(int member) const {
        return in_global(space.matrices) + slot(member) * space.side * space.side;
    }
    // Return where one class's cells in a tile begin if the whole sweep is stored. `stored_slots`
    // gives the order of the slots.
    __device__ int stored(int tile, int slot) const {
        return plan.first_cell + (tile * stored_slots(plan) + slot) * plan.middle_subsets;
    }

    // Return where the cells of top class j begin if the sweep is not stored. Such cells have one
    // reader, which comes `stride` tiles after their writer. So a ring of that length holds them,
    // and it stays in the cache. A tile may both read and write a class of several pairs, so such a
    // class alternates between two rings. The first 2 * (stride - 1) places are left to the rings
    // of the classes before j.
    __device__ int passing(int j, int copies, int lower_digits) const {
        const int stride = plan.tile_stride[j], ring = (copies - 1) & 1;
        const int place = 2 * (stride - 1) + ring * stride + lower_digits;
        return plan.first_cell + place * plan.middle_subsets;
    }
};
