// The sweep's arithmetic, which finds all cofactors of a hafnian without any subtraction:
//
//     D[T + pair of v][v] = Σ_{w ∈ T + sources} edges[partner of v, w]·D[T][w]
//
// D[T][w] is the hafnian of a subset T of the pairs and of a "source" vertex, with the vertex w
// left out. A "class" is one pair. The first two classes are the "inner" ones, and the rest are
// "outer". The "weights" are the edges of the formula, with a row for each class that is added and
// a column for each vertex w. A `Quad` is four complex numbers, which move in "chunks" of 16 bytes
// (common/quads.cuh). `moved` adds a number of bytes to a pointer.
//
// The formula asks which vertex w the partner of v is matched with. In a loop hafnian it may take
// its loop instead. That is written as an edge to one more source, which stands for no vertex, so
// that its cofactor leaves nothing out. A sweep thus has one or two sources: a vertex outside the
// pairs, the loops, or both. The cofactor of a source is read from a table of hafnians.
//
// tile.cuh explains the recurrence, and plan.cuh the inner and outer classes.
//
// A thread takes one outer subset and one class to add, and makes a "cell": the cofactors of both
// vertices of that class, in all four inner subsets. Each class in T then costs six loads of 16
// bytes in single precision, four for its cell and two for its weights. Those feed 2 × 2 × 4
// complex multiply-adds, for its vertices, the added ones and the inner subsets, or 64 real ones.
// Each entry is summed in a fixed order, so results repeat exactly.
//
// A thread holds all four subsets of the inner classes in its registers, so that each weight that
// it loads serves four entries.
//
// `cplx` is the complex type of the job's precision, and `add_product(sum, a, b)` adds a·b to sum.
// A `Chunk` holds PER_CHUNK such numbers, so a quad takes QUAD_CHUNKS chunks. `load` and `store`
// move the first `entries` of a quad, whose chunks lie `step` bytes apart. That lets the same
// chunks of neighbouring threads lie side by side, in different banks of shared memory.

// For an outer class, side[s].of[i] is the cofactor of the class's vertex s in the inner subset i,
// whose bit j says whether it holds inner class j.
//
// The two inner classes share one cell, since each is in only two of the inner subsets. The entries
// of each side are then:
//   of[0]  class 0 in {0}        of[2]  class 1 in {1}
//   of[1]  class 1 in {0, 1}     of[3]  class 0 in {0, 1}
// Each column here is a "half". Its second entry takes terms from its first, but none from the
// other half, so two threads can finish the halves at the same time.
struct Cell {
    Quad side[2];
};
// The two edges by which the cofactor of one vertex enters the two sides of a cell.
// For the column of w, to[s] is the edge between w and the partner of the class's vertex s.
struct alignas(16) Weights {
    cplx to[2];
};
enum : int { WEIGHTS_BYTES = sizeof(Weights), CELL_CHUNKS = 2 * QUAD_CHUNKS };

// Load a cell whose chunks are `step` bytes apart, or only the first `entries` of each side.
template <int entries = 4> __device__ inline Cell load_cell(const Chunk* from, int step) {
    const Chunk* second = moved(from, QUAD_CHUNKS * step);
    return {{load<entries>(from, step), load<entries>(second, step)}};
}
template <int entries = 4>
__device__ inline void store_cell(Chunk* to, const Cell& cell, int step) {
    Chunk* second = moved(to, QUAD_CHUNKS * step);
    store<entries>(to, cell.side[0], step), store<entries>(second, cell.side[1], step);
}
// Return where the two entries of one half of an inner cell begin.
__device__ inline Chunk* half_of(Chunk* cell, int half, int step) {
    return moved(cell, half * (QUAD_CHUNKS / 2) * step);
}
// Return side[side].of[inner] of a cell in memory.
__device__ inline cplx entry(const Chunk* cell, int side, int inner, int step) {
    return moved(cell, (side * QUAD_CHUNKS + inner / PER_CHUNK) * step)->of[inner % PER_CHUNK];
}

// Add weight(s, i)·value(i) to sums.side[s].of[i] for all s and i. The real parts of all weights go
// first and then the imaginary ones, so that neighbouring instructions do not wait for each other.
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
// Add the terms of one side of an inner cell, each to the inner subset that it belongs to. `first`
// and `second` are the weights of that side's vertices in classes 0 and 1.
// Inner subset 1 is {0}, 2 is {1} and 3 is {0, 1}, and `Cell` lists the order of `vertices`. The
// empty subset gets no term.
__device__ inline void add_inner(Quad& sums, cplx first, cplx second, const Quad& vertices) {
    add_product(sums.of[1], first, vertices.of[0]), add_product(sums.of[2], second, vertices.of[2]);
    add_product(sums.of[3], first, vertices.of[3]), add_product(sums.of[3], second, vertices.of[1]);
}

// The running sums of the cell that a thread makes for an outer class, whose weights are in `row`.
// The same sums with the row of one further vertex c, the "closer", give whole hafnians: summing
// edges[c, w]·D[T][w] gives that of T with the source and c. The closer is a single vertex, so it
// has `sides` = 1, where a class has 2.
template <int sides> struct OuterSums {
    const Weights* row;
    Cell cell;

    // Read one column's weights. `InnerSums` has this method and `add` too, so that `add_source`
    // and `add_class` serve both.
    __device__ Weights weights(const Weights* column) const { return *column; }
    // Add the terms of one source or outer vertex, given its cofactors in the four inner subsets.
    __device__ void add(Weights both, const Quad& vertex) {
        add_products<sides, 4>(
            cell, [&](int side, int) { return both.to[side]; },
            [&](int i) { return vertex.of[i]; });
    }
    // Add the terms of the four inner vertices, which have the columns 2 to 5.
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

// The running sums of an inner cell, or of the one half of it that `half` names. A single half is
// held in the first two entries of each side.
// `halves` is 2 for a whole cell, and `half` is then 0. A half's first entry adds its own class to
// the empty inner subset, and its second adds the other class to the subset with its own.
// A whole cell only starts the sums. They are finished half by half, with `add_own_class` last.
template <int halves> struct InnerSums {
    // One column's weights in the row of class `half`, and in that of the other inner class.
    struct Both {
        Weights of[2];
    };
    const Weights* row;  // the weights of the inner class `half`
    int to_other_row;  // the bytes from there to those of the other inner class
    int half;
    Cell cell;

    __device__ Both weights(const Weights* column) const {
        return {{*column, *moved(column, to_other_row)}};
    }
    // Add the terms of one source or outer vertex, given its cofactors in the four inner subsets.
    __device__ void add(Both both, const Quad& vertex) {
        // A half's first entry takes from the empty inner subset, and its second from the subset
        // that holds only the half's own class.
        const cplx values[4] = {
            vertex.of[0], half ? vertex.of[2] : vertex.of[1], vertex.of[0], vertex.of[2]};
        // The entries add the classes `half`, other, other and `half`, so they take the rows 0, 1,
        // 1 and 0 of `both`. That is i / 2 ^ i % 2.
        add_products<2, 2 * halves>(
            cell, [&](int side, int i) { return both.of[i / 2 ^ i % 2].to[side]; },
            [&](int i) { return values[i]; });
    }
    // Finish a single half: add what its second entries take from its first ones, which must be
    // complete. The first entries are the cofactors of the two vertices of the half's own class.
    // Those have the columns from 2 + 2·half on, and enter with the other class's row.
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

// Add the terms of source 0 or 1. The columns of the weights come in pairs: first the two sources,
// and then the two vertices of each class.
template <class Sums> __device__ inline void add_source(Sums& sums, int which, const Quad& source) {
    sums.add(sums.weights(sums.row + which), source);
}
// Add the terms of the outer class that has this pair of columns, given its cell.
template <class Sums> __device__ inline void add_class(Sums& sums, int pair, const Cell& cell) {
    const Weights* columns = sums.row + 2 * pair;
    const auto first = sums.weights(columns), second = sums.weights(columns + 1);
    sums.add(first, cell.side[0]), sums.add(second, cell.side[1]);
}
