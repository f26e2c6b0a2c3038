// The steps of a program that scale, place and draw the vertices of one shot, and read its hafnian.
// A whole warp does each.
//
// A shot is a row of n vertices. The vertex at each "position" has a "kind", which is its row in
// the graph, and for a photon its mode. It also has a scale that multiplies its edges and its loop,
// and keeps the sweep's numbers within range. Position n stands for the vertex ⋆, whose edges are
// the loops.
//
// The shot's "amplitude" is the loop hafnian of its vertices, and positions 2p and 2p + 1 form pair
// p. A sweep (tile.cuh) covers h pairs and one more vertex u, its "source". It leaves the
// "cofactors", which are the scaled hafnians of those vertices with one left out, and for ⋆ with
// none left out. A further vertex l is matched with some w, or stays single, and so gives the
// amplitude Σ_w edge(l, w)·cofactors[w]. `Shots` (common/shots.cuh) holds the batch's arrays, and
// `settle` there puts a photon in a mode.
//
// Those arrays are shots × n, and hold each vertex's kind (UNPLACED until it has one), its scale,
// and the random number in [0, 1) that places it. Each shot also has a status.
//
// The helpers come from common/common.cuh. `real` and the complex `cplx` have the job's precision,
// and `cdouble` is a complex double. `widen` converts a `cplx` to a `cdouble`, and `narrow`
// converts back. `magnitude(z)` is |re| + |im|, `squared(z)` is |z|², and `add_product(sum, a, b)`
// adds a·b to the sum. `lane()` is a thread's index among the WARP = 32 of its warp, and `warp_sum`
// adds up a value over them all. `in_global` returns its pointer, and tells the compiler that it
// leads to global memory.

// The edges and loops between the kinds of vertex. `_backends/tasks/batch.py` describes the host's
// side.
// `unitary` says that the edges form a unitary matrix, so that a draw knows the sum of its weights
// in advance. Such a graph has no loops.
struct Graph {
    const cdouble* edges;  // kinds × kinds; or, if rank > 0, F of kinds × rank, for the edges F·Fᵀ
    const cdouble* loops;  // one for each kind, or for each position if `loops_by_position` is set
    // What draws read: for each kind, or for each column of F, a row with an entry for every output
    // mode. The rows are `output_pitch` entries apart.
    const cplx* output_edges;
    // The entries from one shot's edges or loops to the next shot's, or 0 if all shots share them.
    long long edge_pitch, loop_pitch;
    int kinds, rank, output_pitch, unitary, has_loops, loops_by_position;
};

// A sweep has at most 31 classes of pairs, so that a warp has a lane for each. They have two
// vertices each, and there are two sources, u and ⋆. A shot can have more vertices than this, since
// a class can stand for several equal pairs.
constexpr int MOST_VERTICES = 64;

// The positions of a sweep's vertices, in the order of its cofactors. The first two are u and ⋆.
// Then come the two vertices of each "class", which is one pair or several equal ones.
struct Columns {
    int classes, position[MOST_VERTICES];
};

// Make each of the pairs 0 … h a class of its own, but for the one that holds u. A whole warp calls
// this.
// Lane j takes class j. It leaves the first two positions, those of the sources, to the caller.
__device__ inline void list_pairs(Columns& columns, int u, int h) {
    const int j = lane(), pair = j + (j >= u / 2);
    if (j < h) columns.position[2 + 2 * j] = 2 * pair, columns.position[3 + 2 * j] = 2 * pair + 1;
    if (j == 0) columns.classes = h;
}

// In a draw, the amplitude of each mode is a sum of terms coefficient·row[mode]. A lane asks for
// the entries of so many terms before it uses the first, so that the waits for global memory
// overlap. The number is a chosen one, and a larger one would take more registers.
constexpr int TERMS_AT_ONCE = 8;
// One term of a draw. It first holds `sum`, and then `scaled` in the same memory.
union Term {
    cdouble sum;  // the coefficient, before it is scaled into the range of `real`
    struct {
        cplx coefficient;
        const cplx* row;
    } scaled;
};

// A warp's view of the shot with this `index`.
struct Shot {
    const Shots& shots;
    const Graph& graph;
    long long index;

    __device__ int& kind(int position) const { return shots.vertices[index * shots.n + position]; }
    __device__ double& scale(int position) const {
        return shots.scales[index * shots.n + position];
    }
    __device__ double uniform(int position) const {
        return shots.uniforms[index * shots.n + position];
    }
    // Mark the shot as failed, with one of the statuses of `_backends/tasks/batch.py`.
    __device__ void end_as(int status) const {
        if (lane() == 0) shots.status[index] = status;
    }

    // Return the unscaled edge between two positions, of which the second may be ⋆.
    __device__ cdouble edge(int a, int b) const {
        if (b == shots.n) {
            if (!graph.has_loops) return {0, 0};
            return graph.loops[index * graph.loop_pitch + (graph.loops_by_position ? a : kind(a))];
        }
        const cdouble* edges = graph.edges + index * graph.edge_pitch;
        const long long first = kind(a), second = kind(b);
        if (graph.rank == 0) return edges[first * graph.kinds + second];
        cdouble total = {0, 0};
#pragma unroll 4
        for (int column = 0; column < graph.rank; ++column)
            add_product(
                total, edges[first * graph.rank + column], edges[second * graph.rank + column]);
        return total;
    }
    __device__ cdouble scaled_edge(int a, int b) const {
        return edge(a, b) * scale(a) * (b == shots.n ? 1.0 : scale(b));
    }

    // Scale the vertices by powers of two until the magnitudes in each row add up to about √n, so
    // that the hafnian neither overflows nor underflows. Each round divides a scale by the root of
    // its row's excess over that target. `excess` is scratch memory for n numbers.
    //
    // Beyond 64 vertices the floating-point range is tight. There a row's edges must add up to 8,
    // or its loop must be 1.
    //
    // With that target, an entry of a dense matrix is about 1/√n, and a hafnian whose terms have
    // random phases is about exp(−n/4). The root is taken because an edge has a scale at each end.
    // The 8 is √64, and beyond 64 vertices a loop counts eightfold, so that a loop of 1 meets the
    // target.
    __device__ void balance(double* excess) const {
        const int n = shots.n;
        // A row may miss the target by this factor.
        // Both factors are chosen values. Double precision has the range for a wide one, which
        // saves rounds.
        const double tolerance = sizeof(real) == 4 || n > 64 ? 1.5 : 1e3;
        const double target = fmin(sqrt((double)n), 8.0), loop_weight = n > 64 ? 8 : 1;
        // Some matrices cannot be balanced, so the rounds have a chosen limit. Any scales give the
        // same hafnian once they are divided out, as long as it stays in range.
        int rounds = 0;
        for (; rounds < 40; ++rounds) {
            bool settled = true;
            for (int a = lane(); a < n; a += WARP) {
                double total = loop_weight * magnitude(edge(a, n));
                for (int b = 0; b < n; ++b)
                    if (b != a) total += magnitude(edge(b, a)) * scale(b);
                excess[a] = total > 0 ? total * scale(a) / target : 1;
                settled = settled && excess[a] > 1 / tolerance && excess[a] < tolerance;
            }
            __syncwarp();
            if (__ballot_sync(ALL_LANES, !settled) == 0) break;
            for (int a = lane(); a < n; a += WARP) scale(a) /= sqrt(excess[a]);
            __syncwarp();
        }
        // Scales that were good from the start stay as they are.
        if (rounds == 0) return;
        for (int a = lane(); a < n; a += WARP) excess[a] = log2(scale(a));
        __syncwarp();
        // Round the scales to powers of two, which multiply exactly. Passing each remainder on to
        // the next vertex keeps the product of the scales, and so the scaled hafnian, within a
        // factor √2 of what the rounds have made it.
        double carried = 0;
        for (int a = 0; a < n; ++a) {
            const double exponent = excess[a] + carried, rounded = floor(exponent + 0.5);
            carried = exponent - rounded;
            if (a % WARP == lane()) scale(a) = ldexp(1.0, (int)rounded);
        }
        __syncwarp();
    }

    // Put the next photon into mode i with a probability proportional to sᵢ + 1, where sᵢ photons
    // are there already. This is Pólya's urn, with a ticket for each mode and one for each photon
    // so far. The weight is that of applying a†ᵢ to the pattern. The method `pairs` places the
    // first photon of each pair in this way, and draws the second with `draw_photon`.
    __device__ void add_photon(int position) const {
        const int ticket = uniform(position) * (shots.modes + position);
        settle(shots, index, position, ticket < shots.modes ? ticket : kind(ticket - shots.modes));
    }

    // Return the scaled loop hafnian of the vertices placed so far, by closing the last sweep's
    // cofactors with the vertex at `position`. If that is not placed yet, the result leaves out its
    // whole pair. Its partner is the sweep's source u, so that is the cofactor of u.
    __device__ cdouble amplitude(
        int position, const Columns& columns, const cplx* cofactors) const {
        if (kind(position) == UNPLACED) return widen(cofactors[0]);
        cdouble total = {0, 0};
        for (int at = lane(); at < 2 + 2 * columns.classes; at += WARP)
            add_product(total, scaled_edge(position, columns.position[at]), widen(cofactors[at]));
        return warp_sum(total);
    }

    // Set the coefficient of each term of a draw, and return the sum of their magnitudes. For a
    // factored graph, term c is column c of F, with the coefficient Σ_w F[w, c]·cofactors[w].
    // Otherwise each vertex is a term, and the first vertex of each kind takes the cofactors of all
    // of that kind. The terms then have different rows, which for a unitary matrix are orthonormal,
    // as `draw_photon` needs for the sum of the weights.
    // There are `count` terms. `cofactors` and `kinds` have an entry for each of the `vertices`,
    // without ⋆. For a factored graph, edges[l, w] = Σ_c F[l, c]·F[w, c], so the sum over w is done
    // here once for all modes l.
    __device__ double sum_terms(
        Term* terms, int count, const cdouble* cofactors, const int* kinds, int vertices) const {
        double size = 0;
        for (int term = lane(); term < count; term += WARP) {
            cdouble sum = {0, 0};
            if (graph.rank) {
#pragma unroll 4
                for (int at = 0; at < vertices; ++at)
                    add_product(
                        sum, graph.edges[(long long)kinds[at] * graph.rank + term], cofactors[at]);
            } else {
                int first = 0;  // will be the first vertex of this term's kind
                while (kinds[first] != kinds[term]) ++first;
                if (first == term) sum = cofactors[term];
                for (int at = term + 1; first == term && at < vertices; ++at)
                    if (kinds[at] == kinds[term]) sum = sum + cofactors[at];
            }
            terms[term].sum = sum, size += magnitude(sum);
        }
        return warp_sum(size);
    }

    // Place the photon at `position` in a mode l that is drawn with the weight
    // |Σ_w edges[l, w]·cofactors[w]|², where w includes ⋆. The photon gets the scale that brings
    // the modulus of the shot's scaled amplitude back to 1. That keeps it in range, and lets the
    // next sweep check its digits by finding the 1 again. `scratch` is the shot's share of shared
    // memory.
    __device__ void draw_photon(
        int position, const Columns& columns, const cplx* cofactors, void* scratch) const {
        // The vertices are u and those of the classes. The scratch holds the terms, and then a
        // cofactor and a kind for each vertex. The terms are padded with zero coefficients to whole
        // groups of TERMS_AT_ONCE.
        const int vertices = 1 + 2 * columns.classes, count = graph.rank ? graph.rank : vertices;
        const int padded = round_up(count, TERMS_AT_ONCE);
        Term* terms = (Term*)scratch;
        cdouble* scaled = (cdouble*)(terms + padded);
        int* kinds = (int*)(scaled + vertices);
        for (int at = lane(); at < vertices; at += WARP) {
            // Skip ⋆, which is column 1. The cofactors take on their vertices' scales, so that the
            // graph's unscaled rows can be used.
            const int column = at + (at > 0), owner = columns.position[column];
            scaled[at] = widen(cofactors[column]) * scale(owner), kinds[at] = kind(owner);
        }
        const cdouble star = widen(cofactors[1]);
        __syncwarp();
        const double size = sum_terms(terms, count, scaled, kinds, vertices) + magnitude(star);
        // Dividing by the size lets the sums over the modes run in `real`, without overflow.
        const double shrink = 1 / size;
        const cplx of_loops = narrow(star * shrink);
        real norm = 0;
        for (int term = lane(); term < padded; term += WARP) {
            const cplx coefficient = term < count ? narrow(terms[term].sum * shrink) : cplx{0, 0};
            const long long row = term >= count ? 0 : graph.rank ? term : kinds[term];
            terms[term].scaled = {coefficient, graph.output_edges + row * graph.output_pitch};
            norm += squared(coefficient);
        }
        // If the edges are a unitary matrix, this is the sum of all modes' weights.
        norm = warp_sum(norm) + squared(of_loops);
        __syncwarp();
        // Return one mode's weight, which is its squared amplitude times shrink².
        const auto weigh = [&](int mode) {
            cplx total = {0, 0};
            if (graph.has_loops)
                total = narrow(graph.loops[index * graph.loop_pitch + mode]) * of_loops;
#pragma unroll 1
            for (const Term* next = terms; next < terms + padded; next += TERMS_AT_ONCE) {
                cplx entries[TERMS_AT_ONCE];
#pragma unroll
                for (int i = 0; i < TERMS_AT_ONCE; ++i)
                    entries[i] = in_global(next[i].scaled.row)[mode];
#pragma unroll
                for (int i = 0; i < TERMS_AT_ONCE; ++i)
                    add_product(total, entries[i], next[i].scaled.coefficient);
            }
            return squared(total);
        };
        // `choose_mode` (common/shots.cuh) draws a mode in proportion to `weigh`, and returns it
        // with its weight. It takes the weights' total, or 0 if it must add them up itself. It
        // finds no mode if they are not usable, as after an overflow.
        const auto choice =
            choose_mode(shots.modes, graph.unitary ? norm : 0, uniform(position), weigh);
        if (choice.mode == UNPLACED) return end_as(OUT_OF_RANGE);
        if (lane() == 0) scale(position) = shrink / sqrt((double)choice.weight);
        settle(shots, index, position, choice.mode);
    }
};
