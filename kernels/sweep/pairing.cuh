// Choose the classes of a sweep's table (plan.cuh).
//
// A plain table takes a shot's pairs as they stand, and has 2^h entries for h pairs. If photons
// share modes, the vertices can be paired anew so that many pairs are equal. A class of c equal
// pairs then multiplies the table's size by c + 1 and not by 2^c. The "kind" of a vertex is its row
// in the graph, which for a photon is its mode, and vertices of one kind are "copies". The pair of
// the step's own vertex u is never part of the table.
//
// A whole warp calls each function.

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
    // The two inner classes must be single pairs. While there are fewer, split one pair off the
    // last class that has several.
    while (__popc(__ballot_sync(ALL_LANES, classes.count == 1)) < INNER) {
        const int giver = 31 - __clz(__ballot_sync(ALL_LANES, classes.count > 1));
        classes.count -= lane() == giver;
        const int first = __shfl_sync(ALL_LANES, classes.first, giver);
        classes.append(first, __shfl_sync(ALL_LANES, classes.second, giver), 1);
    }
    return classes;
}

// Give all copies of a kind the geometric mean of their scales, so that their pairs are really
// equal. A shot that draws needs the product of its scales to stay the same. A hafnian does not, so
// a small one gets the nearest power of two, which keeps whole numbers exact.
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

// Return whether counting equal pairs is cheaper than a plain table, and if so put the classes into
// the plan. `has_table` says that the plain table exists already, and `draws` that the shot draws
// photons.
__device__ inline bool count_if_cheaper(
    Plan& plan, const Shot& shot, Step step, int* copies, bool has_table, bool draws) {
    if (step.h <= INNER) return false;
    const Classes classes = pair_up(shot, step, copies);
    double subsets = 1;
    for (int j = 0; j < classes.size; ++j) subsets *= __shfl_sync(ALL_LANES, classes.count, j) + 1;
    // A subset holds `held` distinct vertices on average, and a sweep costs held^2 + 8 for each
    // subset. For a plain table, `held` is h.
    const float held = warp_sum(2.0f * classes.count / (classes.count + 1));
    // Building a table costs as much as this many sweeps.
    const float table = float(TABLE_SWEEPS) * (1 + shot.graph.has_loops);
    // A plain table that has to be built serves a shot's later sweeps too, so only half of its cost
    // is charged here. A hafnian has no later sweeps.
    const float to_make = has_table ? 0 : draws ? table / 2 : table;
    const float plain =
        (step.h * step.h + 8) * (float)(1 << min(step.h, 30)) * (step.sweeps + to_make);
    const bool pays =
        step.h > MOST_CLASSES || (held * held + 8) * subsets * (step.sweeps + table) < plain;
    if (!pays || classes.size == step.h || subsets > 1 << MOST_CLASSES) return false;

    // Put the single pairs first. The other classes stay in the order of falling counts, since the
    // last class is the dearest to build.
    const unsigned singles = __ballot_sync(ALL_LANES, classes.count == 1);
    const unsigned before = (1u << lane()) - 1;
    const int j =
        classes.count == 1 ? __popc(singles & before) : __popc(singles) + __popc(~singles & before);
    if (lane() < classes.size) {
        plan.vertex[2 + 2 * j] = classes.first, plan.vertex[3 + 2 * j] = classes.second;
        plan.full[j] = classes.count;
    }
    if (lane() == 0) {
        plan.singles = __popc(singles);
        plan.classes = classes.size, plan.own_bit = MOST_CLASSES + 1, plan.own_stride = subsets;
        plan.table_size = plan.own_stride << shot.graph.has_loops;
    }
    equalise_scales(shot, step, draws);
    for (int at = 0; at < 2 * classes.size; ++at) shot.collect(plan.vertex[2 + at]);
    return true;
}

// Put a plain table into the plan: each pair but u's own becomes a class.
__device__ inline void use_plain(Plan& plan, Step step) {
    const int j = lane(), pair = j + (j >= step.u / 2);
    if (j < step.h)
        plan.vertex[2 + 2 * j] = 2 * pair, plan.vertex[3 + 2 * j] = 2 * pair + 1, plan.full[j] = 1;
    if (j == 0) {
        plan.singles = plan.classes = step.h, plan.own_bit = step.u / 2;
        plan.own_stride = 1 << step.u / 2;
        plan.table_size = (1 + step.has_upper_half) << step.h;
    }
}
