// What a block notes in shared memory, and where its shots' tables and cells lie in global memory.

// One subset of the top classes. Its weights have a column for each vertex that a subset can hold,
// and a row for each class that one can take, and for the closer.
struct Tile {
    int index, held, lacking;
    short column[MOST_VERTICES], row[MOST_VERTICES];  // their positions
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

// One shot's global memory: its table, and behind that its cells.
struct Arena {
    const Plan& plan;
    cplx* const table;
    const int own_bit = plan.own_bit;
    const int first = plan.inner_steps[0], second = plan.inner_steps[1];

    // A source's entries for the inner subsets of an outer one. A subset that does not exist gets
    // the entry of another, which does no harm: only its supersets take from it.
    __device__ Quad source(int which, int outer) const {
        const cplx* empty = table + (which * plan.own_stride + table_slot(own_bit, 4 * outer));
        const cplx* with_second = moved(empty, second);
        return {{*empty, *moved(empty, first), *with_second, *moved(with_second, first)}};
    }

    __device__ void write_closed(int outer, const Quad& closed) const {
        if (4 * outer < plan.least) return;
        cplx* empty = table + (plan.target + table_slot(own_bit, 4 * outer + plan.grown));
        cplx* with_second = moved(empty, second);
        *empty = closed.of[0];
        if (first) *moved(empty, first) = closed.of[1];
        if (second) *with_second = closed.of[2], *moved(with_second, first) = closed.of[3];
    }

    // The cells of one class in one tile lie together, chunk by chunk, in the order of the shape.
    __device__ Chunk* cell(int first_cell, int subset) const {
        return (Chunk*)table + subset + (long long)first_cell * CELL_CHUNKS;
    }
};

// A block's view of its workspace.
struct Pack {
    const Workspace& space = notes().space;
    const Plan& plan = notes().plan;
    const long long block = notes().block;

    // The rest of shared memory, which the tiles and the draws use in turn.
    __device__ char* scratch() const { return (char*)shared_memory + space.scratch_at; }
    __device__ int member_of(int item) const { return item & ((1 << space.pack_bits) - 1); }
    __device__ long long slot(int member) const { return (block << space.pack_bits) + member; }
    __device__ Arena arena(int member) const {
        return {plan, in_global(space.arenas) + slot(member) * space.arena_size};
    }
    __device__ cplx* matrix(int member) const {
        return in_global(space.matrices) + slot(member) * space.side * space.side;
    }
    __device__ int stored(int tile, int slot) const {
        return plan.first_cell + (tile * stored_slots(plan) + slot) * plan.middle_subsets;
    }

    // Cells that are not kept have one reader, `stride` tiles after their writer. So a ring of that
    // length holds them, and stays in the cache. A class of several pairs alternates between two.
    __device__ int passing(int j, int copies, int lower_digits) const {
        const int stride = plan.tile_stride[j], ring = (copies - 1) & 1;
        const int place = 2 * (stride - 1) + ring * stride + lower_digits;
        return plan.first_cell + place * plan.middle_subsets;
    }
};
