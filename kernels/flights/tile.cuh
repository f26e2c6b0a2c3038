// Compute one tile of a large sweep with one warp. This is where large hafnians and exact shots
// spend their time on a GPU.
//
// The vertices of a matrix W come in fixed pairs, and a table holds g[S] = Haf(S) for each subset S
// of the pairs. For one more vertex u, the sweep finds the cofactors D[S][v] = Haf(S + u − v). With
// v′ for the partner of v, and k for the number of pairs in S + pair of v that equal that pair,
//
//     D[S][u] = g[S]
//     D[S + pair of v][v] = k·Σ_{w ∈ S + u} W[v′, w]·D[S][w]
//     g[S + pair of u] = Σ_{w ∈ S + u} W[u′, w]·D[S][w]
//
// The sums expand a hafnian by the vertex that v′ or u′ is matched with. Equal pairs are stored
// only once, so w visits just one of them, and D is the sum of the cofactors of all k copies of v.
// That is the reason for the factor k.
//
// The last line "closes" S. For the inner subsets of one tile (pass.cuh), all these sums have the
// same weights, so they are small matrix products (product.cuh). A warp
//
//   1. loads the cofactors of u and of the outer classes that S holds,
//   2. finds those of the inner classes, which depend on each other, and
//   3. writes the cells of each outer class that S can gain, and closes S.
//
// Loops are the edges to one more vertex ⋆, and all hafnians are then loop hafnians, lHaf. A vertex
// that takes its loop uses up no other, so the sums need E[S] = lHaf(S + u), which is not in the
// table. So there are two "stages". The first has ⋆ in the place of u, and is closed with u, which
// gives E[S]. In the second, ⋆ joins the sums with the cofactors D[S][⋆] = E[S].
//
// pass.cuh defines the layout. In short, equal pairs form a "class". Up to four single pairs are
// "inner", and a "tile" is one subset of the other, "outer" classes with all 16 subsets of the
// inner ones. Its "digits" count its pairs of each outer class. One pair of its highest class, the
// "top", is that of u, and the rest is S. A "cell" holds D for one outer class's two vertices in
// one tile. The tiles whose top is the `last` class make the sweep that was asked for, and that
// class holds only u and ⋆. The other tiles make its table, by smaller sweeps of their own. Each
// takes vertex 0 of its top pair as its u, and closing with that vertex's partner gives its g.
//
// A tile's "index" is the value of its digits in mixed radix, to which a pair of class c adds
// `pass.stride[c]`. That class has `pass.count[c]` pairs. A tile needs only tiles with one pair
// fewer, so the tiles are done in "layers" with equally many pairs, and two layers of cells are
// kept. To save memory, the classes from `pass.fast` on are "slow", and the lower ones "fast". A
// "pass" does the tiles that have the same slow digits. A slow class's cells wait for a later pass
// in a "ring", a buffer that is used over and over.
//
// A "product" adds the cofactors of four vertices, times their "weights" W, to the sums of four
// others, in all 16 inner subsets. The whole warp does it together, by the tensor cores'
// instruction `mma` if the card has it. A lane's two complex numbers are a `Share`. An `Operand` is
// `set` from a share of cofactors, and its `add_to` adds the product with the lane's weights, the
// `Factors`, to `RunningSums`, whose `total` is a share again. Memory is counted in "chunks" of 16
// bytes (`uint4`). A share takes PLANES of them, one in single precision and two in double, and
// each lies in a "plane" of its own. `real` and `cplx` have the job's precision.
//
// Lane 4g + t holds vertex t of a product's four, in two inner subsets: `of[0]` lacks inner class
// 0, and `of[1]` has it. The bits of g, which is not the table g[S], say which of the inner classes
// 1, 2 and 3 they hold. With fewer inner classes, only the g below `pass.rows` are in use.
// `lane()` is a thread's number among the WARP = 32 of its warp. There are `pass.inner` inner
// classes, but in the weights they always take MOST_INNER = 4 places, before the outer ones.

// `Lists::column` has u and ⋆, two vertices for each of the 32 lanes, and 2 more for the alignment.
constexpr int INNER_SUBSETS = 16, LISTED_VERTICES = 68;

// What a warp notes about its tile in shared memory. The inputs are the outer classes that S holds.
// The outputs are the top class, which closes S, and then the lower ones that S can gain.
struct alignas(16) Lists {
    cplx closed[INNER_SUBSETS];  // E in each inner subset, from the first stage to the second
    // Where the weights of the sources u and ⋆ lie in a row, and then those of each input's two
    // vertices. Valid places follow them, for the zeros that fill the products up.
    int column[LISTED_VERTICES];
    int origin[WARP];  // the cell that an input is read from
    int row[WARP], target[WARP];  // an output's class, and the cell that it goes to, or −1
    int copies[WARP];  // an output's factor k
    // These are the tile's place in the table, its top class, and the lengths of the two lists.
    int index, top, inputs, outputs;
};

// From so many products on, a tile saves registers in `add_outer`. The value affects only speed.
constexpr int LARGE_TILE = 5;

// One product takes in two classes. PRODUCTS of them take in the sources u and ⋆, and then the
// tile's inputs, with zeros for those that it does not have.
template <int PRODUCTS> struct WarpTile {
    const Pass& pass;
    Lists& lists;
    // Lane 4g + t holds vertex `side` of the first or the second class of a product.
    const int g = lane() / 4, t = lane() % 4, second = t / 2, side = t % 2;
    const int &index = lists.index, &top = lists.top;
    const int &inputs = lists.inputs, &outputs = lists.outputs;
    // These are the tile's cofactors, two classes to an operand.
    Operand<real> outer[PRODUCTS], inner[2];
    int columns[PRODUCTS];  // this lane's entries of `Lists::column`

    // Fill in the lists for the tile with these digits. Lane c stands for outer class c.
    //
    // `rank` is the tile's place in its layer. S can gain no class above the top, since the grown
    // tile would have another u, and so belong to another sweep.
    // `digits.own` is this lane's digit, and `rank_gain` is what one more pair of its class adds to
    // the rank. `slots_in` is the number of cells that each tile of a layer has room for.
    __device__ void locate(int layer, int rank, TileDigits digits) {
        const int c = lane(), fast = pass.fast;
        const int own_top = 31 - __clz(__ballot_sync(ALL_LANES, digits.own > 0));
        const int held = digits.own - (c == own_top);  // in S, which lacks the pair of u
        const bool can_grow = digits.own < pass.count[c];
        const unsigned holding = __ballot_sync(ALL_LANES, held > 0), lower = (1u << c) - 1;
        const unsigned growing = __ballot_sync(ALL_LANES, can_grow && c < own_top);
        // This is what the fast digits add to the index of the pass's first tile.
        const int offset = warp_sum(c < fast ? digits.own * pass.stride[c] : 0);

        // A tile's cells go by rising class, so class c has the same `slot` in this tile as in the
        // tile that has gained a pair of it. `grown_rank` is that tile's rank.
        const int slot = __popc(holding & lower), grown_rank = rank + digits.rank_gain(pass);
        // Return the cell of class c in a tile. A slow class has a ring for its cells. The others
        // lie in the two layers that are kept, which take turns.
        const auto cell = [&](int own_layer, int own_rank) {
            if (c >= fast) return pass.ring[c] + offset;
            const int first = pass.first_layer + own_layer % 2 * pass.layer_cells;
            return first + own_rank * slots_in(pass, fast, own_layer) + slot;
        };
        __syncwarp();  // every lane has finished with the lists of the last tile
        // The inputs come first, and the other lanes fill the places behind them with column 0.
        int* const column = lists.column + 2 + 2 * (held > 0 ? slot : __popc(holding) + c - slot);
        // In a row of the weights, each class takes 8 chunks (see `Pass::weights`).
        column[0] = held > 0 ? 8 * (MOST_INNER + c) : 0, column[1] = column[0] + 1;
        // u is vertex 0 of the top class, and ⋆ is vertex 1 of the last one.
        if (c < 2) lists.column[c] = 8 * (MOST_INNER + (c ? pass.last : own_top)) + c;
        if (c == 0) {
            lists.index = pass.first_index + offset, lists.top = own_top;
            lists.inputs = __popc(holding), lists.outputs = 1 + __popc(growing);
        }
        if (held > 0) lists.origin[slot] = cell(layer, rank);
        if (c == own_top || growing >> c & 1) {
            const int place = c == own_top ? 0 : 1 + __popc(growing & lower);
            lists.row[place] = MOST_INNER + c, lists.copies[place] = held + 1;
            lists.target[place] = can_grow ? cell(layer + 1, grown_rank) : -1;
        }
        __syncwarp();
    }

    // Return this lane's part of a cell, or of the table's tile with this index. `Pass` gives the
    // order of their axes. A lane's share goes on in further planes, which are 2·rows chunks apart
    // in a cell, and `rows` in the table.
    // `load_share` and `store_share` take that distance as their second argument. The axes are
    // [cell][stage][plane][vertex][g] for the cells, and [index][plane][g] for the table.
    __device__ uint4* in_cell(int cell, int stage) const {
        const int rows = pass.rows;
        return pass.cells + ((long long)cell * pass.stages + stage) * (2 * PLANES * rows) +
               (side * rows + g);
    }
    __device__ uint4* in_table(int own_index) const {
        return pass.table + (long long)own_index * (PLANES * pass.rows) + g;
    }
    // Return this lane's weights in the row of a class, where each column class takes 8 chunks. The
    // lanes with one g supply one real column of the product's right factor. Its bit 0 chooses the
    // real or the imaginary part, and bit 1 the vertex. Callers choose one of two classes by g / 4.
    // Those 8 chunks are [row vertex][real or imaginary part][column vertex]. The row of a vertex v
    // holds the edges of its partner v′.
    __device__ const uint4* row_of(int row_class) const {
        return pass.weights + (row_class * (MOST_INNER + pass.last + 1) * 8 + g % 4 * 2);
    }
    // Add the product of an operand with the weights whose share for this lane lies at `at`.
    __device__ static void add(RunningSums& sums, const Operand<real>& operand, const uint4* at) {
        operand.add_to(sums.of, Factors{__ldg(at)}.of);
    }
    // Add the terms of the sources and of all inputs, with the weights of this row.
    __device__ void add_outer(RunningSums& sums, const uint4* row) const {
        // A large tile has no registers to spare, neither for its columns nor for many weights that
        // are loaded ahead. The compiler moves no load across the barrier.
#pragma unroll
        for (int i = 0; i < PRODUCTS; ++i) {
            if (PRODUCTS >= LARGE_TILE && i % 4 == 3) __syncwarp();
            const int column = PRODUCTS < LARGE_TILE ? columns[i] : lists.column[4 * i + t];
            add(sums, outer[i], row + column);
        }
    }

    // Return whether this lane holds some of the sweep's result, which is the cofactors of the full
    // subset. `report` writes them for the vertex at this place in `Columns`.
    //
    // That tile belongs to the last sweep and can gain no class, and its highest g has every inner
    // class. `Columns` has u, ⋆, and then two vertices for each inner and each outer class.
    __device__ bool has_result() const {
        return top == pass.last && outputs == 1 && g == pass.rows - 1;
    }
    __device__ void report(int column, const Share& share) const {
        pass.cofactors[column] = pass.inner ? share.of[1] : share.of[0];
    }

    // Step 1: load the operands `outer`. A stage `is_final` if it is the second, or the only one.
    __device__ void load_outer(int stage, bool is_final) {
        const int rows = pass.rows;
        // Product i takes the inputs 2i − 1 and 2i, where the `slot` −1 stands for the sources.
        Share shares[PRODUCTS];
#pragma unroll
        for (int i = 0; i < PRODUCTS; ++i) {
            const int slot = 2 * i + second - 1;
            shares[i] = {};
            if (slot >= 0 && slot < inputs && g < rows)
                shares[i] = load_share(in_cell(lists.origin[slot], stage), 2 * rows);
            columns[i] = lists.column[4 * i + t];
        }
        // The first class of all is made of the sources: u with t = 0, and ⋆ with t = 1.
        if (t == 1 && stage == 1) shares[0] = {{lists.closed[2 * g], lists.closed[2 * g + 1]}};
        // The table's g[S] is the cofactor of the stage's own source, which is u in the final stage
        // and ⋆ before it. S is this tile with one pair of the top class fewer.
        if (t == !is_final && g < rows)
            shares[0] = load_share(in_table(index - pass.stride[top]), rows);
#pragma unroll
        for (int i = 0; i < PRODUCTS; ++i) outer[i].set(shares[i].of);
        if (!has_result()) return;
#pragma unroll
        for (int i = 0; i < PRODUCTS; ++i) {
            const int slot = 2 * i + second - 1;
            if (slot < inputs) report(slot < 0 ? t : 2 + 2 * (pass.inner + slot) + side, shares[i]);
        }
    }

    // Step 2. Each round settles the inner subsets that have one more pair. The sum for a class is
    // made in the subset without it, and a shuffle moves it to the subset that has it.
    __device__ void settle_inner() {
        // A "half" is the inner classes 0 and 1, or 2 and 3, which one product serves. The terms of
        // the sources and the inputs are the same in every round. among[half][from] has the weights
        // by which the half `from` enters the sums of `half`.
        Share from_outer[2], settled[2];
        Factors among[2][2];
#pragma unroll
        for (int half = 0; half < 2; ++half) {
            const uint4* row = row_of(2 * half + g / 4);
            RunningSums sums;
            add_outer(sums, row);
            from_outer[half] = sums.total();
#pragma unroll
            for (int from = 0; from < 2; ++from)
                among[half][from].bits = __ldg(row + 8 * (2 * from + second) + side);
        }
#pragma unroll
        for (int round = 0; round < MOST_INNER; ++round) {
            RunningSums sums[2] = {from_outer[0], from_outer[1]};
            // Add the terms of both halves to both, with the cofactors that the last round left.
#pragma unroll
            for (int at = 0; at < 4 && round > 0; ++at)
                inner[at / 2].add_to(sums[at % 2].of, among[at % 2][at / 2].of);
#pragma unroll
            for (int half = 0; half < 2; ++half) {
                const int j = 2 * half + second, bit = j ? 2 << j : 0;  // class j's bit in a lane
                const Share total = round ? sums[half].total() : from_outer[half];
                // These are the sums of the lane whose subsets differ in class j, without class 0
                // and with it. Class 0 itself needs no other lane. A class has the cofactor 0 in a
                // subset that lacks it.
                // `from_lane_xor` fetches a value from the lane whose number differs in this bit.
                const cplx without = from_lane_xor(total.of[0], bit);
                const cplx with_first = from_lane_xor(total.of[1], bit);
                settled[half] = {};
                if (j == 0) settled[half].of[1] = without;
                if (lane() & bit) settled[half] = {{without, with_first}};
                inner[half].set(settled[half].of);
            }
        }
        if (!has_result()) return;
#pragma unroll
        for (int half = 0; half < 2; ++half)
            if (2 * half + second < pass.inner) report(2 + 4 * half + t, settled[half]);
    }

    // Step 3, for two outputs at a time. In the top class, vertex 0 is u, whose row holds the edges
    // of u′, and the row of vertex 1 holds those of u. So lanes with t = 0 get the table's new
    // entry, and those with t = 1 get E. If the top class can gain another pair, the same two sums
    // also make its cell in the grown tile, whose S has one more pair equal to that of u.
    __device__ void pass_on(int stage, bool is_final) const {
        const int rows = pass.rows;
        // The last sweep adds nothing to the table.
        // So it skips output 0, except in the stage that needs E.
#pragma unroll 1
        for (int first = is_final && top == pass.last; first < outputs; first += 2) {
            __syncwarp();  // the lanes have stored different things, and an `mma` needs them all
            // If the outputs are odd in number, the last is computed twice, and stored once.
            const uint4* row = row_of(lists.row[min(first + g / 4, outputs - 1)]);
            RunningSums running;
            add_outer(running, row);
#pragma unroll
            for (int from = 0; from < 2; ++from)
                add(running, inner[from], row + 8 * (2 * from + second) + side);
            const Share sums = running.total();
            // This lane has received the sums for vertex `side` of this output.
            const int own = first + second;
            if (!is_final && own == 0 && side == 1)
                lists.closed[2 * g] = sums.of[0], lists.closed[2 * g + 1] = sums.of[1];
            if (own >= outputs || g >= rows) continue;
            if (is_final && own == 0 && side == 0) store_share(in_table(index), rows, sums);
            const int target = lists.target[own];
            const real copies = lists.copies[own];
            if (target >= 0)
                store_share(
                    in_cell(target, stage), 2 * rows, {{sums.of[0] * copies, sums.of[1] * copies}});
        }
    }

    // Do the whole tile. All lanes of the warp must call this.
    __device__ void run(int layer, int rank, TileDigits digits) {
        locate(layer, rank, digits);
#pragma unroll 1
        for (int stage = 0, stages = pass.stages; stage < stages; ++stage) {
            load_outer(stage, stage == stages - 1);
            __syncwarp();  // the tile may write to the very cells of a ring that it has read
            settle_inner();
            pass_on(stage, stage == stages - 1);
        }
    }
};
