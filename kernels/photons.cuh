// The steps that scale, place and draw the vertices of one shot. A whole warp takes each.

// A pitch is the distance between two shots' edges or loops. It is 0 where the shots share them.
struct Graph {
    const cdouble* edges;  // with a rank they hold F, and the weights are F·Fᵀ
    const cdouble* loops;
    const cplx* output_edges;  // rows that the weights to the outputs are made of
    long long edge_pitch, loop_pitch;
    int kinds, rank, output_pitch, unitary, has_loops, loops_by_position;
};

// A draw's amplitudes are Σ coefficient·row[mode]. A lane asks for so many entries before it waits.
constexpr int TERMS_AT_ONCE = 8;
union Term {
    cdouble sum;  // the coefficient, before it is brought into the range of `real`
    struct {
        cplx coefficient;
        const cplx* row;
    } scaled;
};

struct Shot {
    const Shots& shots;
    const Graph& graph;
    long long index;
    cplx* matrix;  // (n + 1)², of scaled edges. The last row, ⋆, has the loops.

    __device__ int& kind(int position) const { return shots.vertices[index * shots.n + position]; }
    __device__ double& scale(int position) const {
        return shots.scales[index * shots.n + position];
    }
    __device__ double uniform(int position) const {
        return shots.uniforms[index * shots.n + position];
    }
    __device__ void end_as(int status) const {
        if (lane() == 0) shots.status[index] = status;
    }

    // Between two positions, of which the second may be ⋆.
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

    __device__ void collect_one(int a, int b) const {
        if (kind(a) == UNPLACED || (b < shots.n && kind(b) == UNPLACED)) return;
        matrix[a * (shots.n + 1) + b] = matrix[b * (shots.n + 1) + a] = narrow(scaled_edge(a, b));
    }
    __device__ void collect(int position) const {
        for (int other = lane(); other <= shots.n; other += WARP) collect_one(position, other);
        __syncwarp();
    }
    // Rows a and n − 1 − a of the triangle are joined, so that every lane has work.
    __device__ void collect_all() const {
        const int n = shots.n;
        for (int at = lane(); at < n / 2 * (n + 3); at += WARP) {
            const int row = at / (n + 3), column = at % (n + 3);
            const int a = column <= row + 1 ? row : n - 1 - row;
            const int b = column <= row + 1 ? column : column - row - 2;
            collect_one(a, b > a ? n : b);
        }
        __syncwarp();
    }

    // Scale the vertices by powers of two until each row's magnitudes add up to about √n.
    // Beyond 64 vertices the range is tight: the edges must add up to 8, or the loop be 1.
    __device__ void balance(double* excess) const {
        const int n = shots.n;
        const double tolerance = sizeof(real) == 4 || n > 64 ? 1.5 : 1e3;
        const double target = fmin(sqrt((double)n), 8.0), loop_weight = n > 64 ? 8 : 1;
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
        if (rounds == 0) return;
        for (int a = lane(); a < n; a += WARP) excess[a] = log2(scale(a));
        __syncwarp();
        double carried = 0;  // passing the remainder on keeps the product of the scales
        for (int a = 0; a < n; ++a) {
            const double exponent = excess[a] + carried, rounded = floor(exponent + 0.5);
            carried = exponent - rounded;
            if (a % WARP == lane()) scale(a) = ldexp(1.0, (int)rounded);
        }
        __syncwarp();
    }

    // Pólya's urn has a ticket for each mode, and one for each photon so far.
    __device__ void add_photon(int position) const {
        const int ticket = uniform(position) * (shots.modes + position);
        settle(shots, index, position, ticket < shots.modes ? ticket : kind(ticket - shots.modes));
        collect(position);
    }

    // The loop hafnian of the vertices placed so far, from the cofactors of all but one.
    __device__ cdouble amplitude(int position, const Plan& plan, const cplx* cofactors) const {
        if (kind(position) == UNPLACED) return widen(cofactors[0]);
        cdouble total = {0, 0};
        for (int at = lane(); at < 2 + 2 * plan.used; at += WARP)
            add_product(total, scaled_edge(position, plan.vertex[at]), widen(cofactors[at]));
        return warp_sum(total);
    }

    // Set the sum of each term, which is a column of F or else a vertex. Returns their size.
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
                int first = 0;  // the first photon of a mode takes the term of them all
                while (kinds[first] != kinds[term]) ++first;
                if (first == term) sum = cofactors[term];
                for (int at = term + 1; first == term && at < vertices; ++at)
                    if (kinds[at] == kinds[term]) sum = sum + cofactors[at];
            }
            terms[term].sum = sum, size += magnitude(sum);
        }
        return warp_sum(size);
    }

    // Draw a mode l with weight |Σ_w edges[l, w]·cofactors[w]|², where w includes ⋆. The photon's
    // scale then brings the shot's amplitude back to 1.
    __device__ void draw_photon(
        int position, const Plan& plan, const cplx* cofactors, void* scratch) const {
        const int vertices = 1 + 2 * plan.used, count = graph.rank ? graph.rank : vertices;
        const int padded = round_up(count, TERMS_AT_ONCE);
        Term* terms = (Term*)scratch;
        cdouble* scaled = (cdouble*)(terms + padded);
        int* kinds = (int*)(scaled + vertices);
        for (int at = lane(); at < vertices; at += WARP) {
            const int column = at + (at > 0), owner = plan.vertex[column];
            scaled[at] = widen(cofactors[column]) * scale(owner), kinds[at] = kind(owner);
        }
        const cdouble star = widen(cofactors[1]);
        __syncwarp();
        const double size = sum_terms(terms, count, scaled, kinds, vertices) + magnitude(star);
        const double shrink = 1 / size;
        const cplx of_loops = narrow(star * shrink);
        real norm = 0;
        for (int term = lane(); term < padded; term += WARP) {
            const cplx coefficient = term < count ? narrow(terms[term].sum * shrink) : cplx{0, 0};
            const long long row = term >= count ? 0 : graph.rank ? term : kinds[term];
            terms[term].scaled = {coefficient, graph.output_edges + row * graph.output_pitch};
            norm += squared(coefficient);
        }
        norm = warp_sum(norm) + squared(of_loops);  // for a unitary, this is the sum of the weights
        __syncwarp();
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
        const auto choice =
            choose_mode(shots.modes, graph.unitary ? norm : 0, uniform(position), weigh);
        if (choice.mode == UNPLACED) return end_as(OUT_OF_RANGE);
        if (lane() == 0) scale(position) = shrink / sqrt((double)choice.weight);
        settle(shots, index, position, choice.mode);
        collect(position);
    }
};
