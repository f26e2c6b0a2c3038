// The tiles of a large sweep: how they are numbered, and where their numbers lie.
//
// A sweep adds a vertex u to some pairs of vertices. For every subset S of the pairs it finds the
// "cofactors" Haf(S + u − v), from those of the subsets with one pair fewer and from a "table" of
// the Haf(S). tile.cuh states the recurrence. The loops are the edges to one more vertex ⋆.
//
// Equal pairs of vertices form a "class", and a subset holds 0 … count pairs of each class. Up to
// four single pairs are the "inner" classes, and the rest are the "outer" ones. The pair of the
// sweep's own vertex u counts as one more outer class, the last. A "tile" is one subset of the
// outer classes, together with all subsets of the inner ones. Its "digits" say how many pairs it
// holds of each outer class, and its "index" is their value in mixed radix.
//
// The table is itself made by sweeps. The Haf(S) of a subset follows from the cofactors of a sweep
// whose u, its "source", is a vertex of the subset's highest class. So a tile stands for a step of
// such a sweep. One pair of its highest class, its "top", is that of u, and its other pairs are S.
// The tiles that hold the last class thus make the sweep that the program asks for, and all others
// make its table. A tile needs only tiles with one pair fewer, whichever sweep those belong to. So
// one launch does a whole "layer", which is the tiles with equally many pairs.
//
// A "cell" holds the cofactors of one outer class's two vertices, for all inner subsets of a tile.
// Only two layers of cells are kept, with each tile at its "rank": its place in its layer, by
// rising index. If even those are too large, the highest classes are made "slow", and the others
// "fast". A "pass" then does the tiles that have the same slow digits, so each slow class at least
// halves the tiles of a pass, and its layers shrink with them. The cells of a slow class must wait
// for a later pass, and are kept apart. The passes go by rising index. The order of a tile's sums
// does not depend on the passes.
//
// One warp computes a tile. Its lane 4g + t holds a `Share` (product.cuh), which is the cofactors
// of one vertex in two inner subsets that g names. A warp works on two classes at a time, and t
// says which of their four vertices that is.
//
// Haf is the hafnian of the edges among some vertices, and a vertex's "partner" is the other one of
// its pair. A "shot" is one sample or one matrix. Loops take a second "stage" in each tile, since a
// sweep with ⋆ in the place of u must come first, to find the terms in which a vertex stays
// unmatched. From common.cuh come WARP, which is 32, `lane()`, a thread's place in its warp, and
// `cplx`, the complex type of the job's precision. `in_global` returns its pointer, and tells the
// compiler that it leads to global memory.

// pairing.cuh splits single pairs off larger classes until there are at least two, if it can.
constexpr int LEAST_INNER = 2, MOST_INNER = 4;
// The most outer subsets in a table. It is 2²⁷, so that indices fit in an int. Each class at least
// doubles the subsets, so there are at most 27 outer classes beside the last, and a warp has a lane
// for each.
constexpr int MOST_TILES = 134217728;
// A "chunk" is 16 bytes, which one instruction loads. A lane's `Share` takes one chunk in single
// precision and two in double, and each of those lies in a "plane" of its own.
enum : int { PLANES = sizeof(Share) / sizeof(uint4) };

// One pass of one shot, as the kernel that does its tiles needs it. The arrays have an entry for
// each outer class.
struct Pass {
    // The `Factors`, as [row class][column class][row vertex][part][column vertex]. Here the inner
    // classes always take the first four places, and the last class has the vertices u and ⋆. The
    // row of a vertex holds the edges of its partner, because leaving out v leaves its partner to
    // be matched, so the cofactor of v is a sum over the partner's edges.
    // A `Factors` is one chunk with the two real numbers by which an edge acts on a cofactor. They
    // are (re, −im) for part 0, which gives the real part of the product, and (im, re) for part 1,
    // which gives the imaginary part.
    uint4* weights;
    uint4* table;  // [index][plane][g]
    uint4* cells;  // [cell][stage][plane][vertex][g]: first the rings, and then the two layers
    // The result, in the order of `Columns`: u and ⋆, and then the two vertices of each class.
    cplx* cofactors;
    int* ways;  // [c][s]: how many subsets of the classes below c hold s pairs
    int ways_pitch;
    int inner, last;  // the number of inner classes, and the last outer class's own number
    // How many values of g are in use (product.cuh). Inner class 0 tells a lane's two subsets
    // apart, and the other inner classes are the bits of g.
    int rows;
    int stages;  // 2 with loops, and otherwise 1
    int fast;  // how many classes are fast
    int first_index;  // the index of the pass's first tile, which has only the slow digits
    int first_layer, layer_cells;  // the cell at which the layers begin, and the room for each
    int count[WARP];
    int stride[WARP];  // what one pair of the class adds to an index
    int before[WARP];  // the pairs of all lower classes together
    // A slow class's digit in this pass, and its cell in the first tile. Such a cell has one
    // reader, the tile with one more pair of the class, whose index is `stride` above its writer's.
    // So a ring of that length holds the class's cells.
    // A "ring" is a range of cells that is used round and round, and a tile's cell in it is its
    // index modulo that length.
    int slow_digit[WARP], ring[WARP];
};

// Return how many subsets of the lowest `classes` outer classes hold exactly so many pairs.
__device__ inline int ways(const Pass& pass, int classes, int pairs) {
    return in_global(pass.ways)[classes * pass.ways_pitch + pairs];
}
// Return how many pairs of the fast classes the tiles of this layer hold. The tile without any pair
// is no step of a sweep, so the first pass begins with one.
__device__ inline int pairs_in(const Pass& pass, int layer) {
    return layer + (pass.first_index == 0);
}
// Return how many cells each tile of this layer has room for. It has one for each fast class that
// it holds beside the pair of its u. Those are at most `layer` classes, and never the last one.
__device__ inline int slots_in(const Pass& pass, int fast, int layer) {
    return min(layer, min(fast, pass.last));
}

// Return the sum of the values of this lane and all lower ones.
__device__ inline int sum_up_to_lane(int value) {
    for (int distance = 1; distance < WARP; distance *= 2) {
        const int lower = __shfl_up_sync(ALL_LANES, value, distance);
        if (lane() >= distance) value += lower;
    }
    return value;
}

// One tile's digits, spread over a warp: lane c stands for outer class c.
struct TileDigits {
    int own;  // this class's digit
    int below;  // the sum of the lower classes' digits, if this class is fast

    // Find the tile with this rank in this layer, from the highest fast class down. `left` is the
    // pairs that are still to be dealt out. The ways(c, left) tiles that put them all below class c
    // come first, so if the rank lies beyond those, it skips them and class c takes a pair.
    __device__ void find(const Pass& pass, int layer, int rank) {
        own = pass.slow_digit[lane()], below = 0;
        for (int c = pass.fast - 1, left = pairs_in(pass, layer); c >= 0; --c) {
            const int through = left;
            for (int skipped; rank >= (skipped = ways(pass, c, left)); --left) rank -= skipped;
            if (lane() == c) own = through - left, below = left;
        }
    }

    // Go on to the tile of the next rank, which must exist. The lowest class that can take a pair
    // from below does so, and the other pairs below it fall back to the lowest classes.
    __device__ void next(const Pass& pass) {
        const int count = pass.count[lane()];
        // `taker` is that class, and `rest` is the pairs that stay below it.
        // The ballot has a bit for each lane that could take one, and `__ffs` finds the lowest,
        // counting from 1.
        const int taker = __ffs(__ballot_sync(ALL_LANES, own < count && below > 0)) - 1;
        const int rest = __shfl_sync(ALL_LANES, below, taker) - 1;
        if (lane() == taker) ++own, below = rest;
        if (lane() < taker) below = min(rest, pass.before[lane()]), own = min(count, rest - below);
    }

    // Return how far the rank of the tile with one more pair of this lane's fast class lies above
    // this tile's. A class c adds to a rank the ways(c, s) for below < s ≤ below + own. The new
    // pair extends that range for its own class, and shifts it by one for each higher class.
    __device__ int rank_gain(const Pass& pass) const {
        const bool is_fast = lane() < pass.fast;
        const int entering = is_fast ? ways(pass, lane(), below + own + 1) : 0;
        const int leaving = is_fast ? ways(pass, lane(), below + 1) : 0;
        // A higher class's range gains its `entering` term and loses its `leaving` one. The sum of
        // those over the higher lanes is the whole warp's sum less that up to this lane.
        const int shifts = sum_up_to_lane(entering - leaving);
        return entering + __shfl_sync(ALL_LANES, shifts, WARP - 1) - shifts;
    }
};

// Load and store a lane's share, whose planes are `step` chunks apart. A cell is read only once,
// and a part of the table only by one tile for each class. So shares bypass the multiprocessor's
// own cache, which is left to the weights, since every tile reads those.
union Planes {
    uint4 bits[PLANES];
    Share share;
};
__device__ inline Share load_share(const uint4* from, int step) {
    Planes planes;
#pragma unroll
    for (int plane = 0; plane < PLANES; ++plane) planes.bits[plane] = __ldcg(from + plane * step);
    return planes.share;
}
__device__ inline void store_share(uint4* to, int step, Share share) {
    Planes planes;
    planes.share = share;
#pragma unroll
    for (int plane = 0; plane < PLANES; ++plane) __stcg(to + plane * step, planes.bits[plane]);
}
