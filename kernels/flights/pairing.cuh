// Choose the classes of a sweep's table.
//
// If the pairs of a shot are taken as they stand, h pairs need a table of 2^h entries. But where
// photons share modes, the vertices can be paired anew so that many pairs are equal, since the
// pairs only organise the sum and do not change its value. A class of c equal pairs then multiplies
// the table's size by c + 1 and not by 2^c. The "kind" of a vertex is its row in the graph, which
// for a photon is its mode, and vertices of one kind are "copies". The pair of the step's own
// vertex u is never part of the table.
//
// A whole warp calls each function.
//
// A `Shot` (sweep/photons.cuh) gives the kind and the scale of the vertex at each "position". A
// scale multiplies all edges of its vertex. The step (sweep/steps.cuh) covers the positions 0 …
// 2h + 1, which are h pairs and that of u, and position p is in pair p / 2. A ballot returns a bit
// mask of the lanes in which a condition holds.
//
// A "sweep" computes hafnians by a pass through the subsets of the pairs, and its "table" has the
// hafnian of each. A subset holds 0 … c pairs of a class. From LEAST_INNER (2) to MOST_INNER (4)
// single pairs should be "inner" classes, whose subsets are worked on together. A "layer" is the
// subsets with equally many pairs of the other classes, and one launch does it. `Columns` has the
// number of classes, and the positions of each one's two vertices. `lane()` is the thread's index
// in its warp, and `warp_max` gives every lane the largest of their values.

constexpr int MOST_CLASSES = 31;  // as many as `Columns` has room for
// With more pairs than this in a class, `split_off_singles` splits less. It is a tuning value.
constexpr int CROWDED_CLASS = 12;

// Call use(other) for each position outside u's pair that has the same kind as `position`.
template <class Use>
__device__ inline void for_each_copy(const Shot& shot, Step step, int position, Use use) {
    for (int other = 0; other < 2 * step.h + 2; ++other)
        if (other / 2 != step.u / 2 && shot.kind(other) == shot.kind(position)) use(other);
}

// Return how many vertices have this position's kind if it is the first of them, and otherwise 0.
__device__ inline int copies_from(const Shot& shot, Step step, int position) {
    int copies = 0, first = position;
    if (position / 2 != step.u / 2)
        for_each_copy(
            shot, step, position, [&](int other) { ++copies, first = min(first, other); });
    return first == position ? copies : 0;
}

// Return the position with the most copies, leaving out `except`. The first one wins a tie. The
// count goes into the high bits of one number and the reversed position into the low bits, so that
// one maximum finds both.
__device__ inline int commonest(const int* copies, int positions, int except) {
    int best = 0;
    for (int at = lane(); at < positions; at += WARP)
        if (at != except) best = max(best, copies[at] << 16 | (0xffff - at));
    return 0xffff - (warp_max(best) & 0xffff);
}

// A list of `size` classes that is spread over a warp. Lane j holds class j, which is `count` pairs
// of the kinds at the positions `first` and `second`.
struct Classes {
    int size, first, second, count;

    __device__ void append(int a, int b, int copies) {
        if (lane() == size) first = a, second = b, count = copies;
        ++size;
    }
};

// Pair the vertices so that the commonest kinds are matched first, as `_backends/tasks/counting.py`
// does. Each kind is named by its first position. `copies` is scratch memory with an entry for each
// position.
__device__ inline Classes pair_up(const Shot& shot, Step step, int* copies) {
    const int positions = 2 * step.h + 2;
    for (int at = lane(); at < positions; at += WARP) copies[at] = copies_from(shot, step, at);
    __syncwarp();
    Classes classes = {};
    // `unpaired` counts the pairs that are still to be made. One class too many ends the search,
    // and the caller then gives up.
    for (int unpaired = step.h; unpaired && classes.size <= MOST_CLASSES;) {
        const int a = commonest(copies, positions, -1);
        int b = commonest(copies, positions, a), count = copies[b];
        // Match a kind with itself if that gives the larger class.
        if (copies[a] / 2 > count) b = a, count = copies[a] / 2;
        __syncwarp();
        if (lane() == 0) copies[a] -= count, copies[b] -= count;
        __syncwarp();
        classes.append(a, b, count), unpaired -= count;
    }
    return classes;
}

// Split pairs off the last class that has several, since the inner classes (pass.cuh) must be
// single pairs, whose subsets are numbered by bits. More than LEAST_INNER of them fill a warp
// better, but a split of c pairs enlarges the table by the factor 2c/(c + 1). So for those only a
// class of two is split, where that factor is least. Even that is not done if some class is
// crowded. The subsets then spread over many small layers, and the table takes most of the memory.
__device__ inline void split_off_singles(Classes& classes) {
    const bool is_crowded = __ballot_sync(ALL_LANES, classes.count > CROWDED_CLASS);
    while (const unsigned givers = __ballot_sync(ALL_LANES, classes.count > 1)) {
        const int singles = __popc(__ballot_sync(ALL_LANES, classes.count == 1));
        // 31 − clz is the highest bit that is set.
        const int giver = 31 - __clz(givers), count = __shfl_sync(ALL_LANES, classes.count, giver);
        if (singles >= (count == 2 && !is_crowded ? MOST_INNER : LEAST_INNER)) return;
        classes.count -= lane() == giver;
        const int first = __shfl_sync(ALL_LANES, classes.first, giver);
        classes.append(first, __shfl_sync(ALL_LANES, classes.second, giver), 1);
    }
}

// Give all copies of a kind the geometric mean of their scales, so that their pairs are really
// equal. That mean keeps the product of all scales, which is a factor of the scaled hafnian. A shot
// that draws photons relies on this, since each draw scales its hafnian to the modulus 1, and the
// next may check its digits by finding that 1 again. A lone hafnian has its scales divided out at
// the end. So a small one gets the nearest power of two, which keeps whole numbers exact but moves
// the product by up to √2 for each vertex.
//
// Small means fewer than the chosen WHOLE_PAIRS (32) pairs besides u's
// (`_backends/tasks/program.py`). The lane that has a kind's first position does all its copies.
__device__ inline void equalise_scales(const Shot& shot, Step step, bool draws) {
    for (int at = lane(); at < 2 * step.h + 2; at += WARP) {
        const int copies = copies_from(shot, step, at);
        if (copies < 2) continue;
        double exponent = 0;
        for_each_copy(
            shot, step, at, [&](int other) { exponent += log2(shot.scale(other)) / copies; });
        const bool is_whole = !draws && step.h < WHOLE_PAIRS;
        const double scale = is_whole ? ldexp(1.0, (int)floor(exponent + 0.5)) : exp2(exponent);
        for_each_copy(shot, step, at, [&](int other) { shot.scale(other) = scale; });
    }
    __syncwarp();
}

// List the classes for a TABULATE step in `columns`, and their numbers of pairs in `counts`. The
// single pairs come first, and the other classes by falling counts. Return false if there are over
// MOST_CLASSES classes, whose table would have 2³² entries or more. `scratch` has room for an int
// for each position.
__device__ inline bool choose_classes(
    const Program& program, const Shot& shot, Step step, Columns& columns, int* counts,
    void* scratch) {
    // If equal pairs are not sought, or none is found, there are h classes. The pairs then stay as
    // they stand, and so do their scales.
    Classes classes = {step.h};
    if (program.counts_pairs) {
        classes = pair_up(shot, step, (int*)scratch);
        split_off_singles(classes);
    }
    if (classes.size > MOST_CLASSES) return false;
    if (classes.size == step.h) {
        // This makes each pair but u's a class of its own.
        list_pairs(columns, step.u, step.h);
        counts[lane()] = lane() < step.h;
        return true;
    }
    // j is the new place of this lane's class. A single pair follows the single ones of the lower
    // lanes, and any other class follows all single ones and the lower lanes' other classes.
    // `pair_up` has made those by falling counts, and the lanes without a class write a count of 0.
    const unsigned singles = __ballot_sync(ALL_LANES, classes.count == 1);
    const unsigned before = (1u << lane()) - 1;
    const int j =
        classes.count == 1 ? __popc(singles & before) : __popc(singles) + __popc(~singles & before);
    counts[j] = classes.count;
    // The first two columns are kept for u and for the loops.
    if (lane() < classes.size)
        columns.position[2 + 2 * j] = classes.first, columns.position[3 + 2 * j] = classes.second;
    if (lane() == 0) columns.classes = classes.size;
    equalise_scales(shot, step, program.draws);
    return true;
}
