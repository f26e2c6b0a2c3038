// The sweep's arithmetic: a hafnian and all its cofactors, without subtraction.
//
//     D[T + pair of v][v] = k · Σ_{w ∈ T + sources} edges[partner of v, w]·D[T][w]
//
// Here k is the number of v's pairs in the grown subset. A thread takes one outer subset and one
// class to add, and makes a cell: both vertices of that class, in all four inner subsets. So six
// loads of 16 bytes feed 64 multiply-adds in single precision. Each entry is summed in a fixed
// order, so results repeat exactly.

// A quad holds one vertex, in each inner subset. The inner vertices have a cell too. Its quads have
// two halves. Half h holds class h in {h}, and then the other class in {0, 1}, which takes from it.
struct Cell {
    Quad side[2];
};
// What one vertex adds to the two sides of a cell.
struct alignas(16) Weights {
    cplx to[2];
};
enum : int { WEIGHTS_BYTES = sizeof(Weights), CELL_CHUNKS = 2 * QUAD_CHUNKS };

template <int entries = 4> __device__ inline Cell load_cell(const Chunk* from, int step) {
    const Chunk* second = moved(from, QUAD_CHUNKS * step);
    return {{load<entries>(from, step), load<entries>(second, step)}};
}
template <int entries = 4>
__device__ inline void store_cell(Chunk* to, const Cell& cell, int step) {
    Chunk* second = moved(to, QUAD_CHUNKS * step);
    store<entries>(to, cell.side[0], step), store<entries>(second, cell.side[1], step);
}
// Where the two entries of an inner cell's half begin.
__device__ inline Chunk* half_of(Chunk* cell, int half, int step) {
    return moved(cell, half * (QUAD_CHUNKS / 2) * step);
}
__device__ inline cplx entry(const Chunk* cell, int side, int inner, int step) {
    return moved(cell, (side * QUAD_CHUNKS + inner / PER_CHUNK) * step)->of[inner % PER_CHUNK];
}
__device__ inline void multiply(Cell& cell, int copies) {
    if (copies == 1) return;
#pragma unroll
    for (int at = 0; at < CELL; ++at)
        cell.side[at / 4].of[at % 4] = cell.side[at / 4].of[at % 4] * (real)copies;
}

// sums.side[s].of[i] += weight(s, i)·value(i). Neighbouring instructions are independent.
template <int sides, int entries, class Weight, class Value>
__device__ inline void add_products(Cell& sums, Weight weight, Value value) {
#pragma unroll
    for (int at = 0; at < 2 * sides * entries; ++at) {
        const int side = at / entries % sides, i = at % entries;
        const cplx a = weight(side, i), b = value(i);
        cplx& sum = sums.side[side].of[i];
        if (at < sides * entries) sum = {fma(a.re, b.re, sum.re), fma(a.re, b.im, sum.im)};
        else sum = {fma(-a.im, b.im, sum.re), fma(a.im, b.re, sum.im)};
    }
}
// One side of the inner cell, with the weights of classes 0 and 1.
__device__ inline void add_inner(Quad& sums, cplx first, cplx second, const Quad& vertices) {
    add_product(sums.of[1], first, vertices.of[0]), add_product(sums.of[2], second, vertices.of[2]);
    add_product(sums.of[3], first, vertices.of[3]), add_product(sums.of[3], second, vertices.of[1]);
}

// The cell that a thread makes for an outer class, or with one side for the closer.
template <int sides> struct OuterSums {
    const Weights* row;
    Cell cell;

    __device__ Weights weights(const Weights* column) const { return *column; }
    __device__ void add(Weights both, const Quad& vertex) {
        add_products<sides, 4>(
            cell, [&](int side, int) { return both.to[side]; },
            [&](int i) { return vertex.of[i]; });
    }
    __device__ void add_inner_cell(const Cell& inner) {
#pragma unroll
        for (int from = 0; from < 2; ++from) {
            const Weights first = row[2 + from], second = row[4 + from];
#pragma unroll
            for (int side = 0; side < sides; ++side)
                add_inner(cell.side[side], first.to[side], second.to[side], inner.side[from]);
        }
    }
};

// The inner cell that a thread makes: both of its halves, or the one that `half` names.
template <int halves> struct InnerSums {
    struct Both {
        Weights of[2];
    };
    const Weights* row;  // of the class `half`
    int to_other_row;    // in bytes
    int half;
    Cell cell;

    __device__ Both weights(const Weights* column) const {
        return {{*column, *moved(column, to_other_row)}};
    }
    __device__ void add(Both both, const Quad& vertex) {
        // A half takes from the empty inner subset, and then from that of its own class.
        const cplx values[4] = {
            vertex.of[0], half ? vertex.of[2] : vertex.of[1], vertex.of[0], vertex.of[2]};
        add_products<2, 2 * halves>(
            cell, [&](int side, int i) { return both.of[i / 2 ^ i % 2].to[side]; },
            [&](int i) { return values[i]; });
    }
    // The last step of a half: its second entries take from its first.
    __device__ void add_own_class() {
        const Weights* columns = moved(row, to_other_row) + 2 + 2 * half;
#pragma unroll
        for (int from = 0; from < 2; ++from) {
            const Weights both = columns[from];
            add_product(cell.side[0].of[1], both.to[0], cell.side[from].of[0]);
            add_product(cell.side[1].of[1], both.to[1], cell.side[from].of[0]);
        }
    }
};

// The columns of the weights come in pairs: first the sources, and then one for each class.
template <class Sums> __device__ inline void add_source(Sums& sums, int which, const Quad& source) {
    sums.add(sums.weights(sums.row + which), source);
}
template <class Sums> __device__ inline void add_class(Sums& sums, int pair, const Cell& cell) {
    const Weights* columns = sums.row + 2 * pair;
    const auto first = sums.weights(columns), second = sums.weights(columns + 1);
    sums.add(first, cell.side[0]), sums.add(second, cell.side[1]);
}
