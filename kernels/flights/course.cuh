// Take one large shot from each of its sweeps to the next, and plan that sweep's passes (pass.cuh).
//
// A sweep (docs/sweep.md) adds a vertex u, and finds the "cofactors" D[S][v] = Haf(S + u − v) for
// all subsets S of h other pairs of vertices. With v′ for the partner of v in its pair, and W for
// the edges, D[S + pair of v][v] is a sum of W[v′, w]·D[S][w] over the vertices w. So a subset
// needs only those with one pair fewer. D[S][u] is Haf(S), for which the sweep reads a "table" of
// those subsets' hafnians. The loops are the edges to one more vertex ⋆, which has the position n
// in a shot of n vertices. pass.cuh explains these words in full:
//
//   class    Equal pairs, whose photons are in the same two modes. A subset only counts them.
//            Up to four single pairs are "inner", and the other classes are "outer".
//            The pair of u is the last outer class, and has the number `last`.
//   tile     One subset of the outer classes, with all subsets of the inner ones. Its "index" has
//            its pairs of each class as digits, and a "layer" is the tiles with equally many pairs.
//   cell     The cofactors that one outer class has in one tile.
//   slow     If two layers of cells do not fit, the highest classes are made slow, and a "pass"
//            does the tiles that agree in those. The cells of a slow class wait in a "ring".
//   ways     ways(c, s) is the number of subsets of the classes below c that hold s pairs.
//   weights  The scaled edges between the classes' vertices.
//   chunk    16 bytes, as a `uint4`. A shot's global memory is measured in these.
//
// `Program` and `Step` come from sweep/steps.cuh, and `Graph`, `Shot` and `Columns` from
// sweep/photons.cuh. `Columns` lists the positions of u, of ⋆ and of each class's two vertices.
//
// A program is a list of steps, each with an operation `op`, a vertex `u` and the number `h` of
// other pairs. TABULATE asks for the table, and SWEEP for the cofactors of the full set. LOOP
// tabulates the loop hafnians of each subset with u, CLOSE adds u's pair to the table, and START
// collects the edges. With loops a tile is computed in two "stages", of which the first does the
// LOOP. A class that is not slow is "fast", and its "stride" is what one of its pairs adds to an
// index.
//
// A shot's "arena" is its global memory. It holds the cofactors, the ways, the weights, the table
// and the cells, in this order. `_backends/cuda/arenas.py` computes the same sizes on the host.
//
// The table is made anew after each TABULATE, in the same launches as the first SWEEP on it. A
// table of h pairs takes sweeps over 0 … h − 1 pairs, and each further pair at least doubles a
// sweep's work. So it costs no more than a CLOSE over all h, which it saves. And the vertices can
// be paired anew each time, to make more pairs equal. A SWEEP includes its LOOP. So the steps
// START, LOOP and CLOSE do nothing here.
//
// `Pass` is the description that the kernel of the tiles reads, with an array entry for each outer
// class. There a lane holds a `Share`, which is one vertex's numbers in two inner subsets. That
// takes PLANES chunks, one in single precision and two in double, and each lies in a "plane" of its
// own. `lane()` is a thread's place in its warp, and `sum_up_to_lane` adds up the values of this
// lane and all lower ones. `shot.scaled_edge` is the edge between two positions, times the
// vertices' scales that keep the hafnians in range. It is a complex double, which `narrow` converts
// to the job's precision.

constexpr int LINE = 8;  // chunks in a line of the cache. Each part of an arena begins with one.

// How far a shot has come in its program. This stays in global memory between launches.
struct Course {
    Program program;
    Shots shots;
    Graph graph;
    uint4* arena;
    long long arena_chunks, shot;  // the arena's size, and the shot's index in `shots`
    int most_outer;  // how many outer classes the host's choice of kernels allows for
    int most_slow;  // how many classes may be made slow, the last one included
    int step;  // the index of the program's next step
    int is_sweeping;  // whether `Pass` describes a pass that the next launches will do
    int has_table;  // whether an earlier SWEEP has made the table for these classes
    Columns columns;
};

// The shared memory in which the hafnians of the inner subsets are computed.
// Four pairs have 8 vertices, with 8² edges and 2⁸ subsets.
constexpr int INNER_VERTICES = 8, INNER_EDGES = 64, VERTEX_SUBSETS = 256;
struct InnerHafnians {
    cplx edges[INNER_EDGES];  // the lower half of a square, with the loops on the diagonal
    cplx of_vertices[VERTEX_SUBSETS];
};

// A warp's view of one shot. All its lanes call each method. `scratch` is shared memory, which the
// choice of the classes, `InnerHafnians` and the draws use in turn.
struct Planner {
    Course& course;
    Pass& pass;
    void* const scratch;
    const Shot shot{course.shots, course.graph, course.shot};

    // Round so many chunks up to whole lines.
    __device__ static long long in_lines(long long chunks) { return (chunks + LINE - 1) & -LINE; }

    // Do a TABULATE: choose the classes, and divide the arena up to the cells. Return whether it
    // has room for that.
    __device__ bool begin_table(Step step) const {
        // This lists the classes in `columns` and their numbers of pairs in `pass.count`. It fails
        // if there are too many for any memory.
        if (!choose_classes(course.program, shot, step, course.columns, pass.count, scratch))
            return false;
        __syncwarp();
        // `pass.count` has the pairs of all classes so far, the single ones first. From here on,
        // lane c stands for outer class c, and the last class is the one pair of u.
        const int c = lane(), classes = course.columns.classes;
        const int inner = min(__popc(__ballot_sync(ALL_LANES, pass.count[c] == 1)), MOST_INNER);
        const int last = classes - inner, count = c < last ? pass.count[inner + c] : c == last;
        if (last > course.most_outer) return false;
        // The table has ∏(count + 1) tiles, and a class's stride is that product over the lower
        // ones. MOST_TILES keeps the indices within an int.
        long long tiles = 1, stride = 0;
        for (int lower = 0; lower <= last; ++lower) {
            if (lower == c) stride = tiles;
            if (lower < last) tiles *= pass.count[inner + lower] + 1;
            if (tiles > MOST_TILES) return false;
        }
        // A lane holds two inner subsets, so a tile has half as many `rows` as subsets. `before` is
        // the pairs of all lower outer classes together.
        const int before = sum_up_to_lane(count) - count, rows = max(1, 1 << inner >> 1);
        // The outer classes hold 0 … h − inner + 1 pairs, with that of u, and `rank_gain` reads one
        // entry further. A chunk holds four ways, and two classes have 8 chunks of weights.
        // `rank_gain` (pass.cuh) uses the ways to find a tile's place in its layer. The ways have a
        // row for each c from 0 to last + 1, and the weights have `side` × `side` classes.
        const int ways_pitch = step.h - inner + 3, side = MOST_INNER + last + 1;
        const long long ways_at = MOST_VERTICES;  // an upper bound on the cofactors' chunks
        const long long weights_at = ways_at + in_lines(((last + 2) * ways_pitch + 3) / 4);
        const long long table_at = weights_at + side * side * 8;
        // Each row of a tile takes PLANES chunks.
        const long long cells_at = table_at + in_lines(tiles * rows * PLANES);
        if (cells_at > course.arena_chunks) return false;
        __syncwarp();  // every lane has read the counts that are now replaced
        pass.count[c] = count, pass.stride[c] = stride, pass.before[c] = before;
        if (c == 0) {
            uint4* const arena = course.arena;
            pass.cofactors = (cplx*)arena, pass.ways = (int*)(arena + ways_at);
            pass.weights = arena + weights_at, pass.table = arena + table_at;
            pass.cells = arena + cells_at, pass.ways_pitch = ways_pitch;
            pass.inner = inner, pass.last = last, pass.rows = rows;
            pass.stages = 1 + course.graph.has_loops, course.has_table = false;
        }
        __syncwarp();
        count_ways();
        make_first_tile();
        return true;
    }

    // Fill in the ways row by row. With `own` pairs of its highest class, a subset has the others
    // from the lower classes, so ways(c, s) = Σ_own ways(c − 1, s − own), and ways(0, 0) = 1.
    __device__ void count_ways() const {
        for (int classes = 0; classes <= pass.last + 1; ++classes) {
            for (int pairs = lane(); pairs < pass.ways_pitch; pairs += WARP) {
                int total = classes == 0 && pairs == 0;
                for (int own = classes ? min(pass.count[classes - 1], pairs) : -1; own >= 0; --own)
                    total += ways(pass, classes - 1, pairs - own);
                pass.ways[classes * pass.ways_pitch + pairs] = total;
            }
            __syncwarp();
        }
    }

    // Write the table's first tile, which is the loop hafnians of the inner subsets. Each subset of
    // the inner vertices is expanded along its highest one, v:
    //
    //     lHaf(V + v) = loop[v]·lHaf(V) + Σ_{w ∈ V} W[v, w]·lHaf(V − w)
    __device__ void make_first_tile() const {
        // `hafnians` is indexed by a bit mask of the vertices. Class j has the vertices 2j and
        // 2j + 1.
        auto& [edges, hafnians] = *(InnerHafnians*)scratch;
        const int vertices = 2 * pass.inner, *position = course.columns.position + 2;
        for (int at = lane(); at < vertices * INNER_VERTICES; at += WARP) {
            const int v = at / INNER_VERTICES, w = at % INNER_VERTICES;
            const int other = w < v ? position[w] : course.shots.n;
            if (w <= v) edges[at] = narrow(shot.scaled_edge(position[v], other));
        }
        if (lane() == 0) hafnians[0] = {1, 0};
        __syncwarp();
        for (int v = 0; v < vertices; ++v) {
            const cplx* row = edges + v * INNER_VERTICES;
            for (int lower = lane(); lower < 1 << v; lower += WARP) {
                cplx total = row[v] * hafnians[lower];
                for (int w = 0; w < v; ++w)
                    if (lower >> w & 1) add_product(total, row[w], hafnians[lower ^ 1 << w]);
                hafnians[lower | 1 << v] = total;
            }
            __syncwarp();
        }
        if (lane() < pass.rows) {
            // The three bits of g stand for the classes 1, 2 and 3, whose vertices have the masks
            // 0x0c, 0x30 and 0xc0. The lane's second subset adds class 0, with the mask 3.
            const int g = lane(), own = (g & 1) * 0x0c + (g >> 1 & 1) * 0x30 + (g >> 2) * 0xc0;
            // `store_share` writes its planes `rows` chunks apart.
            const Share share = {{hafnians[own], vertices ? hafnians[own | 3] : cplx{0, 0}}};
            store_share(pass.table + g, pass.rows, share);
        }
    }

    // Return the position in the shot of vertex 0 or 1 of a class, or −1 for an unused inner class.
    // The class is numbered as in `Pass::weights`, where the outer ones always begin at MOST_INNER.
    // The vertices of the last class are u and ⋆.
    __device__ int position_of(int own_class, int vertex) const {
        const int* position = course.columns.position + vertex;
        if (own_class < pass.inner) return position[2 + 2 * own_class];
        if (own_class < MOST_INNER) return -1;
        const int outer = own_class - MOST_INNER;
        return position[outer == pass.last ? 0 : 2 + 2 * (pass.inner + outer)];
    }

    // Write the weights, with a lane for each edge. A vertex of a single pair never meets itself.
    // That entry is made 0, since it multiplies zeros and may be too large for single precision.
    // Those zeros are its cofactors in the subsets that lack it, and an infinite entry would turn
    // them into NaN.
    __device__ void lay_out_weights() const {
        const int side = MOST_INNER + pass.last + 1;
#pragma unroll 2
        for (int at = lane(); at < 4 * side * side; at += WARP) {
            // `at` runs through [row class][column class][row vertex][column vertex]. The row of a
            // vertex holds the edges W[v′, w] of its partner, as the recurrence needs. The partner
            // is vertex row_vertex ^ 1.
            const int row = at / 4 / side, column = at / 4 - row * side;
            const int row_vertex = at / 2 % 2, vertex = at % 2;
            const int a = position_of(row, row_vertex ^ 1), b = position_of(column, vertex);
            const bool is_single = row < MOST_INNER || pass.count[row - MOST_INNER] == 1;
            const bool is_itself = is_single && row == column && row_vertex != vertex;
            cplx weight = {0, 0};
            // `scaled_edge` accepts ⋆ only as its second vertex, and ⋆ has the highest position.
            if (a >= 0 && b >= 0 && !is_itself)
                weight = narrow(shot.scaled_edge(min(a, b), max(a, b)));
            // An edge takes two chunks, with the factors that give a product's real and imaginary
            // part (product.cuh). The 8 chunks of two classes go as [row vertex][part][column
            // vertex].
            uint4* const place = pass.weights + (at / 4 * 8 + 4 * row_vertex + vertex);
            place[0] = factors_of(weight, 0).bits, place[2] = factors_of(weight, 1).bits;
        }
    }

    // Make as few classes slow as the arena allows, and return whether it allows any choice. The
    // tiles without the last class make the table. A sweep on an existing table has only the
    // others, so that class is slow anyway. Two layers of cells are kept, since each is made from
    // the one before.
    __device__ bool divide_cells() const {
        const long long free = course.arena + course.arena_chunks - pass.cells;
        // `room` counts cells, each with two vertices in every plane, row and stage.
        // It is capped, since cells are numbered by ints.
        const long long room = min(free / (2 * PLANES * pass.rows * pass.stages), 0x7fffffffLL);
        const int all = pass.last + 1, most = all - course.has_table;
        int rings = 0;
        // Try ever fewer fast classes. A class that turns slow needs a ring of `stride` cells,
        // since each is read by the tile whose index is that far above its writer's. The last class
        // has no cells, as the cofactors of u are in the table.
        for (int fast = most; fast >= max(0, min(most, all - course.most_slow)); --fast) {
            if (fast < pass.last) rings += pass.stride[fast];
            // Find the most cells in a layer. The empty tile needs no computing, so the pass that
            // would hold it has k + 1 fast pairs in layer k. If u's pair is fast too, that is the
            // only pass. Otherwise the other passes have k, and need at least as much room.
            // `slots_in` is the cells that each tile of a layer has room for.
            int widest = 0;
            for (int layer = lane(); layer + 1 < pass.ways_pitch; layer += WARP) {
                const int tiles = ways(pass, fast, layer + (fast == all));
                widest = max(widest, tiles * slots_in(pass, fast, layer));
            }
            widest = warp_max(widest);
            if (rings + 2LL * widest > room) continue;
            // The rings come first among the cells, and the two layers follow them.
            if (lane() == 0) pass.fast = fast, pass.first_layer = rings, pass.layer_cells = widest;
            __syncwarp();
            return true;
        }
        return false;
    }

    // Describe the pass that begins with the tile of this index.
    //
    // The rings lie one after another, and a tile uses the place index % stride in each. The fast
    // digits of `first_index` are 0, so a tile adds the value of its own to `ring`.
    __device__ void begin_pass(int first_index) const {
        const int c = lane(), stride = pass.stride[c];
        const bool is_slow = c >= pass.fast && c <= pass.last;
        const int ring_cells = is_slow && c < pass.last ? stride : 0;
        const int first_cell = sum_up_to_lane(ring_cells) - ring_cells;
        pass.slow_digit[c] = is_slow ? first_index / stride % (pass.count[c] + 1) : 0;
        pass.ring[c] = is_slow ? first_cell + first_index % stride : 0;
        __syncwarp();  // every lane has read the index of the pass before
        if (c == 0) pass.first_index = first_index;
        __syncwarp();
    }

    // Plan the first pass of a SWEEP, and return whether the arena has room for it.
    __device__ bool begin_sweep(Step step) const {
        if (!divide_cells()) return false;
        // The first two columns are u and ⋆. If the table exists, the sweep begins at the tile that
        // holds only u's pair, and otherwise at the empty one.
        if (lane() < 2) course.columns.position[lane()] = lane() ? course.shots.n : step.u;
        begin_pass(course.has_table ? pass.stride[pass.last] : 0);
        lay_out_weights();
        if (lane() == 0) course.has_table = true;
        return true;
    }

    // Plan the next pass of the sweep at hand, and return whether it has one.
    __device__ bool continue_sweep() const {
        if (!course.is_sweeping || pass.fast > pass.last) return false;
        // Count the slow digits up by one. The last class has the digits 0 and 1, so all indices
        // are below twice its stride.
        const int next = pass.first_index + pass.stride[pass.fast];
        if (next == 2 * pass.stride[pass.last]) return false;
        begin_pass(next);
        return true;
    }

    // Do the program's steps up to the next SWEEP, and plan that. Return false if the shot has
    // ended instead. It ends as TOO_LARGE if it does not fit in its arena.
    __device__ bool take_steps() const {
        bool sweeps = false;
        int index = course.step;
        for (; index < course.program.length && !sweeps; ++index) {
            // A shot's status is FINISHED unless it has failed. The ballot makes all lanes agree.
            if (__ballot_sync(ALL_LANES, course.shots.status[course.shot] != FINISHED)) break;
            const Step step = course.program.steps[index];
            if (step.op == TABULATE) {
                if (!begin_table(step)) shot.end_as(TOO_LARGE);
            } else if (step.op == SWEEP) {
                sweeps = begin_sweep(step);
                if (!sweeps) shot.end_as(TOO_LARGE);
            } else if (step.op != START && step.op != LOOP && step.op != CLOSE) {
                // The other steps choose the vertices' scales, give a photon its mode, or write out
                // the hafnian. Those that need the last sweep's cofactors find them at the arena's
                // start.
                shot_step(course.program, step, shot, course.columns, (cplx*)course.arena, scratch);
            }
            __syncwarp();
        }
        __syncwarp();
        if (lane() == 0) course.step = index;
        return sweeps;
    }
};
