// What the hafnians and the permanents of a stack share: the search for structure, the estimate of
// a value's size, and the range of the result. One warp works on each matrix, and its lanes share
// out the rows. `gpugbs/_backends/tasks/stacks.py` describes the task, and `digits.py` beside it
// defines a value's size and the constants by which it is judged.
//
// In short, the "size" of a value bounds or estimates its partial sums, so rounding leaves an error
// of up to about 10⁻¹⁵ of it. A matrix with a structure that the host can use, or whose value is
// far below its size, is left to the host.
//
// A "stack" is many matrices of one shape. From common.cuh, `cdouble` is a complex double, `lane()`
// is the thread's index in its warp, and `warp_sum` and `warp_max` give their result to all lanes.
// `squared` is |z|², `magnitude` is |Re z| + |Im z|, and `add_product(s, a, b)` adds a·b to s.

// These are the most rows of a matrix, and the most rows of the block that shows its rank. The host
// has a faster algorithm for a matrix of low rank.
constexpr int STACK_ROWS = 64, RANK_SIDE = 16;

// A value must be zero, or have a `magnitude` within these limits, which lie a little within the
// range of a double. Any other is left to the host.
struct Range {
    double least, most;
};

// Return |z|, or up to 9% more, without a square root. The factor is √2 − 1, rounded up, so the
// bound is tight on the axes and at 45°.
__device__ inline double modulus(cdouble z) {
    return fmax(fabs(z.re), fabs(z.im)) + 0.4143 * fmin(fabs(z.re), fabs(z.im));
}
__device__ inline bool is_zero(cdouble z) { return z.re == 0 && z.im == 0; }
__device__ inline bool is_whole(cdouble z) { return z.re == floor(z.re) && z.im == floor(z.im); }
__device__ inline bool are_equal(cdouble a, cdouble b) { return a.re == b.re && a.im == b.im; }
__device__ inline bool in_any_lane(bool is_so) { return __ballot_sync(ALL_LANES, is_so); }

// Return a row's factor in a bound on the permanent of a matrix without negative entries, given the
// row's sum and its largest entry. The sum itself is one such factor. Brégman's bound, as Huber and
// Law extended it, has largest·(x + ½·ln x + e − 1)/e with x = total/largest, and the two numbers
// give its tangent at x = 8. `gpugbs/_backends/survey.py` has the same function.
__device__ inline double row_bound(double total, double largest) {
    return fmin(total, 0.391 * total + 0.831 * largest);
}

// Return mantissa·2^exponent.
__device__ inline cdouble shifted(cdouble mantissa, int exponent) {
    return {ldexp(mantissa.re, exponent), ldexp(mantissa.im, exponent)};
}

// Tell whether a value can be returned. `mantissa` is the value before its power of two was put in,
// which tells a true zero from one that has underflowed.
__device__ inline bool is_in_range(cdouble mantissa, cdouble value, Range range) {
    return is_zero(mantissa) || (range.least < magnitude(value) && magnitude(value) < range.most);
}

// Tell whether a block beside the diagonal seems to lack full rank, by Gaussian elimination with a
// lane for each row. The matrix has `pitch` entries in a row, and `block` is room for RANK_SIDE².
// A wrong "yes" only sends the matrix to the host, which takes a closer look.
//
// The block has the first `side` rows and the next `side` columns, so the loops on the diagonal
// play no part. It is copied column by column. A row `is_unused` until it has been a pivot.
__device__ inline bool may_have_low_rank(const cdouble* matrix, int n, int pitch, cdouble* block) {
    const int side = min(RANK_SIDE, n / 2);
    bool is_unused = lane() < side;
    for (int j = 0; j < side && is_unused; ++j)
        block[j * RANK_SIDE + lane()] = matrix[lane() * pitch + side + j];
    for (int j = 0; j < side; ++j) {
        const double given = lane() < side ? modulus(matrix[lane() * pitch + side + j]) : 0;
        const double own = is_unused ? modulus(block[j * RANK_SIDE + lane()]) : 0;
        const double best = warp_max(own);
        // The column depends on the earlier ones if elimination has all but cancelled it. The
        // threshold is chosen, far above rounding and far below what a random matrix leaves.
        if (!(best > 1e-8 * warp_max(given))) return true;
        const int pivot = __ffs(__ballot_sync(ALL_LANES, own == best)) - 1;
        is_unused &= lane() != pivot;
        __syncwarp();
        if (!is_unused) continue;
        // `ratio` is this row's entry over the pivot. The pivot is first brought near 1, so that
        // its square stays in range.
        const cdouble unit = block[j * RANK_SIDE + pivot] * (1 / best);
        const cdouble ratio =
            block[j * RANK_SIDE + lane()] * conjugate(unit) * (1 / best / squared(unit));
        for (int at = (j + 1) * RANK_SIDE; at < side * RANK_SIDE; at += RANK_SIDE)
            block[at + lane()] = block[at + lane()] - ratio * block[at + pivot];
    }
    return false;
}

// A warp's shared memory for the estimate of a size. The caller fills the first three lists, and
// rows with 0 copies must come last, since the final loop stops at the first. `left` and `right`
// are the vectors of the power method.
struct Estimate {
    double scales[STACK_ROWS];  // of each row, and of the column with the same number
    double loops[STACK_ROWS];  // the modulus of each row's loop, times the row's scale
    double copies[STACK_ROWS];  // how often each row occurs, since equal rows may be stored once
    cdouble left[STACK_ROWS], right[STACK_ROWS];
};

// Return the logarithm of the estimated size of an n × n matrix's hafnian. Twice that serves for
// its permanent, whose terms have an entry for each row, and not for every two. The matrix must be
// balanced once `own.scales` are put in, which means that its rows are about equally large. One
// that `is_graph` is symmetric, and its diagonal is left out. Its rows are then vertices and its
// entries edges, and a "loop" is the weight of a vertex that stays unpaired.
//
// The estimate is the smaller of two products over the rows, as in `_log_size` of
// `gpugbs/_matrices/sizes.py`. `safe` bounds the sum of the terms' moduli, by Haf(B)² ≤ Per(B).
// `random` is the root of the sum of their squares, which is what terms with random phases add up
// to. Phases that line up make the sums larger, and show as a singular value that stands out, so
// there each edge counts as `gain` times larger. Without loops, that multiplies a row's factor by
// √gain.
__device__ inline double log_size(const cdouble* matrix, int n, bool is_graph, Estimate& own) {
    const auto entry = [&](int i, int j) {
        const double factor = is_graph && i == j ? 0 : own.scales[i] * own.scales[j];
        return matrix[i * n + j] * factor;
    };
    // A symmetric matrix is read by columns, so that the lanes' accesses coalesce.
    const auto in_row = [&](int i, int j) { return is_graph ? entry(j, i) : entry(i, j); };
    // The power method starts from a fixed vector without any pattern, the same as on the host.
    for (int j = lane(); j < n; j += WARP) {
        // These are the fractions of j² times two irrational numbers, (√5 − 1)/2 and √2 − 1, moved
        // to lie around 0. The offsets 0.4 and 0.5 are arbitrary.
        const double first = j * j * 0.618034, second = j * j * 0.414214;
        own.right[j] = {first - floor(first) - 0.4, second - floor(second) - 0.5};
    }
    double norm = 0;  // the largest singular value, by the power method
    // POWER_STEPS and RANDOM_NORM below are constants of `digits.py`. A few steps give a rough
    // value.
    for (int step = 0; step < POWER_STEPS; ++step) {
        // With left = A·right and then right = A†·left, the ratio of their norms tends to it.
        double before = 0, after = 0;
        __syncwarp();
        for (int i = lane(); i < n; i += WARP) {
            cdouble sum = {0, 0};
            for (int j = 0; j < n; ++j) add_product(sum, in_row(i, j), own.right[j]);
            own.left[i] = sum * own.copies[i], before += own.copies[i] * squared(sum);
        }
        __syncwarp();
        for (int j = lane(); j < n; j += WARP) {
            cdouble sum = {0, 0};
            for (int i = 0; i < n; ++i) add_product(sum, conjugate(entry(i, j)), own.left[i]);
            own.right[j] = sum, after += squared(sum);
        }
        before = warp_sum(before), after = warp_sum(after);
        norm = before ? sqrt(after / before) : 0;
    }
    double squares = 0;
    for (int i = lane(); i < n; i += WARP)
        for (int j = 0; j < n; ++j) squares += own.copies[i] * squared(in_row(i, j));
    squares = warp_sum(squares);
    // √(squares/n) is a typical row's norm, and random phases give a largest singular value of
    // about RANDOM_NORM times that.
    const double gain = squares ? fmax(1.0, norm / (RANDOM_NORM * sqrt(squares / n))) : 1;
    double safe = 0, random = 0;
    for (int i = lane(); i < n && own.copies[i]; i += WARP) {
        double total = 0, square = 0, largest = 0;
        for (int j = 0; j < n; ++j) {
            const double size = sqrt(squared(in_row(i, j)));
            total += size, square += size * size, largest = fmax(largest, size);
        }
        // Its edges alone would give the vertex the factor √edges. With a loop, it gets the x that
        // solves x = loop + edges/x, since a new vertex takes either its loop or an edge.
        const double edges = gain * sqrt(row_bound(square, largest * largest)), loop = own.loops[i];
        safe += own.copies[i] * log(loop + sqrt(row_bound(total, largest)));
        random += own.copies[i] * log(loop / 2 + sqrt(loop * loop / 4 + edges));
    }
    safe = warp_sum(safe), random = warp_sum(random);
    // After an overflow, return a size that no value can pass.
    return isfinite(squares + norm) ? fmin(safe, random) : 1e300;
}
