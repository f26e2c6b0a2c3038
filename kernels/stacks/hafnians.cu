// The steps before and after the sweeps of a stack of the user's matrices. Except in
// `begin_hafnians`, one warp takes each matrix, and its lanes share out the rows. The steps follow
// `gpugbs/_backends/survey.py` and `gpugbs/_matrices/dense.py`, which do the same on the host.
//
// The "sweep" is the algorithm that computes the hafnians (docs/sweep.md). `survey_hafnians`
// chooses the matrices for it, `begin_hafnians` lays out its input, and `finish_hafnians` judges
// its results. `matrices` is count × n × n, and with `has_loops` the diagonals are the loops.
//
// A matrix's "outcome" (`gpugbs/_backends/tasks/stacks.py`) is IS_SETTLED if the GPU finds its
// value, IS_LEFT if the host must, and IS_UNFIT if it is not valid. The "size" of a hafnian bounds
// or estimates its partial sums, and so its rounding error. `gpugbs/_backends/tasks/digits.py`
// explains the constants for that, and judging.cuh has `modulus`, `row_bound` and `log_size`.
//
// A matrix is read as a graph, whose "vertices" are its rows and whose "edges" are the entries off
// the diagonal. A loop hafnian may also match a vertex with its own "loop". The "host" is the CPU.
//
// `modulus(z)` is |z| or up to 9% more, and `magnitude(z)` is |re| + |im|. `is_whole` tells whether
// both parts are whole numbers. `lane()` is a thread's index among the WARP threads of its warp.
// `warp_sum`, `warp_max` and `in_any_lane` give every lane the sum, the maximum and the logical or
// over all lanes. A grid may span several launches, so `block_index` and `thread_index` count from
// this launch's `first_block`. A `mask` has 64 bits, and a `cdouble` is a complex number of two
// doubles. The constants in capitals that no CUDA file defines come from the host's Python code.
#include "common/common.cuh"
#include "stacks/judging.cuh"

// The host gives a block so many bytes of shared memory, which is `shared_memory`. It must hold an
// `Estimate`, the lists with which `log_size` estimates a size, or the block of RANK_SIDE² entries,
// of 16 bytes each, in which `may_have_low_rank` looks for a low rank.
constexpr int HAFNIAN_BYTES = 4096;
static_assert(sizeof(Estimate) <= HAFNIAN_BYTES && 16 * RANK_SIDE * RANK_SIDE <= HAFNIAN_BYTES, "");

// Tell whether a symmetric matrix is sparse, falls into parts, has equal rows or has a low rank.
//
// It has at most 64 rows, so a vertex's neighbours fit in a bit mask. A row is read as a column, so
// that the lanes read neighbouring addresses. Two rows are "twins" if they are equal outside their
// own two columns, and `repeats` counts the rows with an earlier twin.
__device__ inline bool has_structure(const cdouble* matrix, int n) {
    mask* neighbours = (mask*)shared_memory;
    int zeros = 0, repeats = 0;
    for (int i = lane(); i < n; i += WARP) {
        neighbours[i] = 0;
        for (int j = 0; j < n; ++j) neighbours[i] |= (mask)!is_zero(matrix[j * n + i]) << j;
        zeros += n - __popcll(neighbours[i]);
        bool has_twin = false;
        for (int earlier = 0; earlier < i && !has_twin; ++earlier) {
            has_twin = true;
            for (int j = 0; j < n && has_twin; ++j)
                if (j != i && j != earlier)
                    has_twin = are_equal(matrix[j * n + i], matrix[j * n + earlier]);
        }
        repeats += has_twin;
    }
    __syncwarp();
    // Visit the vertices that have been reached, the lowest first, until no new one turns up.
    mask reached = 1;  // from vertex 0
    for (mask visited = 0; reached != visited;) {
        const int vertex = __ffsll(reached & ~visited) - 1;
        visited |= 1ull << vertex, reached |= neighbours[vertex];
    }
    zeros = warp_sum(zeros), repeats = warp_sum(repeats);
    // The share of zeros is `_SPARSE` of `gpugbs/_matrices/structure.py`, which is chosen a little
    // below the ½ of a bipartite graph. The threshold of two repeats is chosen. A lower one would
    // send more matrices to the host for a smaller gain.
    if (zeros >= 0.45 * n * n || repeats >= 2 || __popcll(reached) < n) return true;
    __syncwarp();
    // This runs Gaussian elimination on a block beside the diagonal, and says yes if a column all
    // but cancels. The second n is the length of a row in memory.
    return may_have_low_rank(matrix, n, n, shared_memory);
}

// The gaps between an entry and its mirror image that rounding explains. See `Rounding` in
// `gpugbs/_states/symmetry.py`.
//
// A gap is excused if it is within `of_entry` times the entry, or within `of_rows` times the
// largest entry of its row. Any other must be within the absolute size `of_one`, and also within
// `of_largest` times the matrix's largest entry.
struct Gaps {
    double of_entry, of_rows, of_one, of_largest;
};

// Write the outcome of each matrix, which is IS_SETTLED if it is to be swept, and in `sizes` a
// bound on the sum of its terms' moduli. It is set to 0 in three cases, in which no digit can be
// lost. If every entry is zero, or is positive and within a factor `reach` of 1, the terms can
// neither cancel nor leave the range of a double. If a vertex has no edge and no loop, all terms
// are 0. And if the terms are whole numbers whose sums a double holds, the sweep keeps them exact,
// for up to WHOLE_PAIRS pairs of vertices.
//
// A matrix is unfit if it is not symmetric, or if an entry reaches `longest`. That is 2⁵³ if the
// user gave integers, which may then have been rounded, and infinity otherwise.
extern "C" __global__ void survey_hafnians(
    long long first_block, const cdouble* matrices, int n, int has_loops, int is_alone, Gaps gaps,
    double reach, double longest, int* outcomes, double* sizes) {
    const long long item = block_index(first_block);
    const cdouble* matrix = matrices + item * n * n;
    const double least = 1 / reach;
    // `worst` is the largest gap that neither its entry nor its row excuses.
    double worst = 0, largest = 0, log_bound = 0;
    bool is_unfit = false, may_lose = false, has_fractions = false, has_empty_row = false;
    for (int i = lane(); i < n; i += WARP) {
        double row_worst = 0, row_largest = 0, total = 0, largest_edge = 0;
        for (int j = 0; j < n; ++j) {
            const cdouble z = matrix[i * n + j], difference = z - matrix[j * n + i];
            const double entry = modulus(z), gap = modulus(difference);
            is_unfit |= !(magnitude(difference) + magnitude(z) < longest);  // also true for a NaN
            may_lose |= z.im != 0 || !(z.re == 0 || (least < z.re && z.re < reach));
            has_fractions |= !is_whole(z);
            row_largest = fmax(row_largest, entry);
            if (gap > gaps.of_entry * entry) row_worst = fmax(row_worst, gap);
            if (j != i) total += entry, largest_edge = fmax(largest_edge, entry);
        }
        largest = fmax(largest, row_largest);
        if (row_worst > gaps.of_rows * row_largest) worst = fmax(worst, row_worst);
        const double loop = has_loops ? modulus(matrix[i * n + i]) : 0;
        // `row_bound` gives the row's factor in a bound on the permanent, from its sum and its
        // largest entry. The root of that serves, since Haf(B)² ≤ Per(B) for the moduli B. A vertex
        // takes either its loop or an edge, so the two are added.
        const double factor = loop + sqrt(row_bound(total, largest_edge));
        if (factor > 0) log_bound += log(factor);
        else has_empty_row = true;
    }
    worst = warp_max(worst), largest = warp_max(largest);
    is_unfit = in_any_lane(is_unfit) || worst > fmin(gaps.of_one, gaps.of_largest * largest);
    // The tiny LEAST_SIZE keeps a bound that has underflowed from reading as "nothing is lost".
    double size = fmax(exp(warp_sum(log_bound)), LEAST_SIZE);
    if (!in_any_lane(may_lose) || in_any_lane(has_empty_row)) size = 0;
    // A double holds every whole number up to WHOLE_LIMIT, which is 2⁵³.
    const bool has_whole_terms = !in_any_lane(has_fractions) && n <= 2 * WHOLE_PAIRS;
    if (has_whole_terms && size < WHOLE_LIMIT) size = 0;
    // The host gives one small matrix of whole numbers its exact value, if a sweep could round it.
    // `is_alone` says that the user gave one matrix and no stack. Exact arithmetic is slow, so it
    // is kept to MAX_WHOLE_ROWS rows.
    bool is_left = is_alone && has_whole_terms && size > 0 && n <= MAX_WHOLE_ROWS;
    // The host has faster ways for a matrix with structure. Below this number of rows, which
    // exceeds MAX_WHOLE_ROWS, the GPU's sweep is quicker still.
    if (n >= STRUCTURED_HAFNIAN_ROWS && !is_unfit) is_left = has_structure(matrix, n);
    if (lane() == 0)
        outcomes[item] = is_unfit ? IS_UNFIT : is_left ? IS_LEFT : IS_SETTLED, sizes[item] = size;
}

// Fill a batch's arrays, with a thread for each of their `count` entries. A matrix of `edges` has
// `side` rows. If that is more than n, its last vertex has no edges, and gets a loop of 1.
//
// The batch (`gpugbs/_backends/tasks/batch.py`) has a shot for each matrix, and its arrays are
// matrices × side. A shot has each vertex once, with the scale 1. The sweep later changes the
// scales, to keep its sums in range. The additional vertex makes the number of vertices even, as
// the sweep needs, and leaves the loop hafnian as it is. Without loops an odd matrix has the
// hafnian 0, and never comes here.
//
// A "batch" is the sweep's input, and a "shot" is one hafnian in it. `vertices` lists the rows that
// the shot takes, `scales` the factors on them, and `loops` their loops, here the diagonal of
// `edges`, which holds the chosen matrices.
extern "C" __global__ void begin_hafnians(
    long long first_block, long long count, const cdouble* edges, int n, int side, int has_loops,
    int* vertices, double* scales, cdouble* loops) {
    const long long at = thread_index(first_block);
    if (at >= count) return;
    const int vertex = at % side;
    vertices[at] = vertex, scales[at] = 1;
    if (has_loops) loops[at] = vertex < n ? edges[at * side + vertex] : cdouble{1, 0};
}

// Scale the vertices until each row and its loop add up to about 1, and fill in the lists of `own`.
// Return the logarithm of the factor that the hafnian gains. `log_size` needs the balance, since it
// takes the rows one by one, and would be far too high for uneven ones.
//
// A vertex's scale multiplies its loop and its edges, and so the hafnian too. Each round divides it
// by the root of its row's sum, since an edge has the scales of both its ends. A row counts as
// balanced within a factor BALANCED, and one of zeros is left alone.
//
// The rounds stop after BALANCING_ROUNDS at the latest. For each vertex, `own` gets its scale, the
// modulus of its scaled loop, and its number of `copies` in the hafnian, which here is 1.
__device__ inline double balance(const cdouble* matrix, int n, bool has_loops, Estimate& own) {
    // The rows' sums borrow this list, which is filled only at the end.
    double* totals = own.copies;
    for (int i = lane(); i < n; i += WARP)
        own.scales[i] = 1, own.loops[i] = has_loops ? modulus(matrix[i * n + i]) : 0;
    for (int round = 0; round < BALANCING_ROUNDS; ++round) {
        bool is_off = false;
        __syncwarp();
        for (int i = lane(); i < n; i += WARP) {
            double total = own.loops[i];
            for (int j = 0; j < n; ++j)
                if (j != i) total += modulus(matrix[j * n + i]) * own.scales[j];
            totals[i] = total ? total * own.scales[i] : 1;
            is_off |= !(1 / BALANCED < totals[i] && totals[i] < BALANCED);
        }
        __syncwarp();
        if (!in_any_lane(is_off)) break;
        for (int i = lane(); i < n; i += WARP) own.scales[i] /= sqrt(totals[i]);
    }
    double log_scale = 0;
    for (int i = lane(); i < n; i += WARP)
        own.loops[i] *= own.scales[i], own.copies[i] = 1, log_scale += log(own.scales[i]);
    return warp_sum(log_scale);
}

// Write the values of the matrices that `chosen` lists, with a block for each. Their sweeps have
// left `amplitudes`, which are the hafnians times the product of each matrix's `side` `scales`.
//
// A value is left to the host if it is out of range, or if it `is_checked` and is too small beside
// both the survey's bound in `sizes` and the closer estimate of `log_size`.
//
// `is_checked` is set for a job in double precision, and not for one in single, for which the
// bounds on the error do not hold. `is_in_range` asks that a value's magnitude lies between the two
// limits of `range`, unless its amplitude is exactly 0, which shows that it did not vanish when the
// scales were taken out. ACCURACY is the relative error that is accepted.
extern "C" __global__ void finish_hafnians(
    long long first_block, const cdouble* matrices, int n, int side, int has_loops, int is_checked,
    const long long* chosen, const cdouble* amplitudes, const double* scales, const double* sizes,
    Range range, cdouble* values, int* outcomes) {
    const long long shot = block_index(first_block), item = chosen[shot];
    int exponent = 0;  // the sweep keeps the scales powers of two, up to WHOLE_PAIRS = 32 pairs
    for (int i = lane(); i < side; i += WARP) exponent -= ilogb(scales[shot * side + i]);
    exponent = warp_sum(exponent);
    // `shifted` multiplies by 2^exponent, which takes the scales out again.
    const cdouble amplitude = amplitudes[shot], value = shifted(amplitude, exponent);
    // The error is ROUNDING·size, so this is the largest size at which the value has its digits.
    const double allowed = hypot(value.re, value.im) * (ACCURACY / ROUNDING);
    bool is_sound = is_in_range(amplitude, value, range);
    if (is_sound && is_checked && !(sizes[item] <= allowed && isfinite(allowed))) {
        Estimate& own = *(Estimate*)shared_memory;
        const cdouble* matrix = matrices + item * n * n;
        const double log_scale = balance(matrix, n, has_loops, own);
        // `log_size` gives the logarithm of the balanced matrix's estimated size. The `true` says
        // that the matrix is symmetric, and that its diagonal holds no edges.
        const double log_estimate = log_size(matrix, n, true, own) - log_scale;
        // A tiny amplitude may have underflowed within the sweep, which the estimate cannot show.
        // The sum is finite only if neither the value nor the balancing has overflowed.
        is_sound = magnitude(amplitude) > LEAST_AMPLITUDE && isfinite(allowed + log_scale) &&
                   log_estimate <= log(allowed);
    }
    if (lane() == 0) values[item] = value, outcomes[item] = is_sound ? IS_SETTLED : IS_LEFT;
}
