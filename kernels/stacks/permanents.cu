// The steps before and after Glynn's formula for a stack of the user's matrices. One warp takes
// each matrix, and its lanes share out the rows. They follow `gpugbs/_matrices/glynn.py`, which
// does the same on the host and explains why.
//
// The formula is 2ⁿ⁻¹·Per A = Σ_δ (∏ᵢ δᵢ)·∏ⱼ Σᵢ δᵢ·A[i, j], over the signs δ with δ₀ = 1. Equal
// rows are of one "kind", and only the number of their minus signs matters. `prepare_permanents`
// scales the matrices and finds the kinds, `glynn_sums` in permanent/permanent.cu adds up the
// terms, and `finish_permanents` judges the sums.
//
// A matrix's "outcome" (`gpugbs/_backends/tasks/stacks.py`) is IS_SETTLED if the GPU finds its
// value, IS_LEFT if the host must, and IS_UNFIT if it is not valid.
//
// A block is one warp of WARP threads, and `block_index` is its matrix's place in the stack, also
// if the grid is cut into several launches. `lane()` is a thread's place in the warp. `warp_sum`
// and `in_any_lane` give every lane the sum, or the logical or, over all lanes. `moved` advances a
// pointer by so many bytes. For a complex `cdouble` z, `squared` is |z|², `magnitude` is |Re z| +
// |Im z|, `modulus` is |z| or up to 9% more, and `shifted` multiplies z by a power of two.
//
// The constants for scaling and judging come from `gpugbs/_backends/tasks/digits.py`. ACCURACY is
// the relative error that is accepted. ROUNDING is a value's error as a share of its "size", which
// bounds or estimates its partial sums. Only from STRUCTURED_PERMANENT_ROWS rows on does it pay to
// look for zeros or a low rank, which the host can exploit.
#include "common/common.cuh"
#include "stacks/judging.cuh"

// A warp's shared memory begins with so many bytes of lists, and goes on with a matrix.
// The same bytes must also hold an `Estimate`, the scratch of `log_size`, or the square of
// RANK_SIDE² complex numbers, of 16 bytes each, in which `may_have_low_rank` works.
constexpr int PERMANENT_BYTES = 4096;
static_assert(sizeof(Estimate) <= PERMANENT_BYTES, "");
static_assert(16 * RANK_SIDE * RANK_SIDE <= PERMANENT_BYTES, "");

// The matrix in shared memory. Its rows have one spare entry, so that lanes use different banks.
// A "line" is a row if `side` is 0, and a column if it is 1.
struct Square {
    cdouble* entries;
    int n;

    __device__ cdouble& at(int side, int line, int place) const {
        return side ? entries[place * (n + 1) + line] : entries[line * (n + 1) + place];
    }
    // Multiply one line by 2^power.
    __device__ void shift(int side, int line, int power) const {
        const double factor = ldexp(1.0, power);
        for (int j = 0; j < n; ++j) at(side, line, j) = at(side, line, j) * factor;
    }
};

// Tell whether there are enough zeros for k rows to be zero in n − k columns, or so many that the
// matrix may be sparse.
//
// Such a block of zeros makes the permanent a product of two smaller ones. It needs k rows with at
// least n − k zeros each, and n − k columns with at least k. For a sparse matrix the chosen
// threshold is a third of the entries. In either case the host takes a closer look.
__device__ inline bool has_many_zeros(Square matrix) {
    const int n = matrix.n;
    int* zeros = (int*)shared_memory;  // of each row, and then of each column
    int total = 0;
    for (int line = lane(); line < 2 * n; line += WARP) {
        zeros[line] = 0;
        for (int j = 0; j < n; ++j) zeros[line] += is_zero(matrix.at(line / n, line % n, j));
        total += line < n ? zeros[line] : 0;
    }
    __syncwarp();
    bool is_enough = warp_sum(total) >= n * n / 3;
    for (int k = 1 + lane(); k < n; k += WARP) {
        int rows = 0, columns = 0;
        for (int i = 0; i < n; ++i) rows += zeros[i] >= n - k, columns += zeros[n + i] >= k;
        is_enough |= rows >= k && columns >= n - k;
    }
    __syncwarp();
    return in_any_lane(is_enough);
}

// Make the squared moduli nearly doubly stochastic, by powers of two (Sinkhorn). Return the power
// of two that is taken out of the permanent.
// Without this scaling, one large row could rule every column sum, and the terms would be far
// larger than their sum. Powers of two round nothing.
__device__ inline int scale(Square matrix) {
    const int n = matrix.n;
    double* factors = (double*)shared_memory;  // of each row's squares, and then of each column's
    // First bring the largest entry of each row, and then of each column, just below 1, so that no
    // square overflows.
    int exponent = 0;
    for (int side = 0; side < 2; ++side) {
        for (int i = lane(); i < n; i += WARP) {
            double largest = 0;
            for (int j = 0; j < n; ++j) {
                const cdouble z = matrix.at(side, i, j);
                largest = fmax(largest, fmax(fabs(z.re), fabs(z.im)));
            }
            // The limit keeps 2^−power finite for a line of subnormal numbers.
            const int power = largest ? max(ilogb(largest) + 1, -1000) : 0;
            matrix.shift(side, i, -power), exponent += power, factors[side * n + i] = 1;
        }
        __syncwarp();
    }
    // Then give the rows and the columns in turn the factors with which their squares add up to 1,
    // until a round finds all columns within SCALED of that. The floor of 1e-100 keeps the factor
    // of a line of zeros finite.
    for (int round = 0; round < SCALING_ROUNDS; ++round) {
        bool is_off = false;
        for (int side = 0; side < 2; ++side) {
            for (int i = lane(); i < n; i += WARP) {
                double total = 0;
                for (int j = 0; j < n; ++j)
                    total += squared(matrix.at(side, i, j)) * factors[(1 - side) * n + j];
                is_off |= side && !(fabs(total * factors[n + i] - 1) < SCALED);
                factors[side * n + i] = 1 / fmax(total, 1e-100);
            }
            __syncwarp();
        }
        if (!in_any_lane(is_off)) break;
    }
    for (int side = 0; side < 2; ++side) {
        for (int i = lane(); i < n; i += WARP) {
            // This is log₂ of the factor's root, rounded to the nearest whole number.
            const int power = ilogb(sqrt(factors[side * n + i] / 2)) + 1;
            matrix.shift(side, i, power), exponent -= power;
        }
        __syncwarp();
    }
    return warp_sum(exponent);
}

// Count the equal rows or columns, and return the number of terms that Glynn's formula has with
// them. counts[i] becomes the number of copies if line i is the first of its kind, and otherwise 0.
__device__ inline long long count_lines(Square matrix, int side, int* counts) {
    const int n = matrix.n;
    for (int i = lane(); i < n; i += WARP) {
        int count = 0;
        for (int other = 0; other < n && count >= 0; ++other) {
            // j reaches n if the two lines are equal, and an equal earlier one ends the count with
            // −1.
            int j = other == i ? n : 0;
            while (j < n && are_equal(matrix.at(side, i, j), matrix.at(side, other, j))) ++j;
            if (j == n) count = other < i ? -1 : count + 1;
        }
        counts[i] = max(count, 0);
    }
    __syncwarp();
    // c equal lines have c + 1 numbers of minus signs. One line of the rarest kind keeps its sign,
    // which leaves that kind c of them.
    int rarest = counts[0];
    for (int i = 0; i < n; ++i) rarest = counts[i] ? min(rarest, counts[i]) : rarest;
    long long terms = 1;
    for (int i = 0; i < n; ++i) terms *= counts[i] + 1;
    return terms / (rarest + 1) * rarest;
}

// What is known of one matrix before its terms are added up. The permanent is the sum of the terms
// times 2^exponent, and `size` bounds the sum of the moduli of the scaled permanent's own terms.
// `is_whole` says that all entries were whole numbers.
struct Prepared {
    double size;
    int exponent, is_whole;
};

// Scale each matrix, and lay out its distinct lines as `glynn_sums` reads them. `matrices` and
// `rows` are count × n × n, and `copies` is count × n. The last two must hold zeros. Row 0 is the
// line whose sign is fixed, and has 0 copies. Each further row, or "digit", is a kind with its
// copies.
//
// A matrix that is not to be summed gets 0 `terms`. Every fit matrix is marked IS_LEFT until
// `finish_permanents` settles it. A matrix is unfit if an entry is a NaN or reaches `longest`,
// which is 2⁵³ if the user gave integers, and infinity otherwise.
extern "C" __global__ void prepare_permanents(
    long long first_block, const cdouble* matrices, int n, double longest, cdouble* rows,
    int* copies, long long* terms, Prepared* prepared, int* outcomes) {
    const long long item = block_index(first_block);
    const Square matrix = {moved(shared_memory, PERMANENT_BYTES), n};
    bool is_unfit = false, has_fractions = false;
    for (int at = lane(); at < n * n; at += WARP) {
        const cdouble z = matrix.at(0, at / n, at % n) = matrices[item * n * n + at];
        is_unfit |= !(magnitude(z) < longest), has_fractions |= !is_whole(z);
    }
    __syncwarp();
    is_unfit = in_any_lane(is_unfit), has_fractions = in_any_lane(has_fractions);
    if (lane() == 0) outcomes[item] = is_unfit ? IS_UNFIT : IS_LEFT, terms[item] = 0;
    if (is_unfit || (n >= STRUCTURED_PERMANENT_ROWS && has_many_zeros(matrix))) return;
    const int exponent = scale(matrix) - (n - 1);  // Glynn's sum is 2ⁿ⁻¹ times the permanent

    int* counts = (int*)shared_memory;
    const long long by_rows = count_lines(matrix, 0, counts);
    const long long by_columns = count_lines(matrix, 1, counts + n);
    // A matrix and its transpose have one permanent, so take the one with fewer terms.
    const int side = by_columns < by_rows;
    counts += side * n;
    // The kinds go by rising counts. One copy of the first has the fixed sign, and is row 0.
    // The same loop bounds the size, with a factor for each row. `row_bound` finds that factor from
    // the row's sum and its largest entry, after Brégman's bound on permanents.
    double log_bound = 0;
    for (int i = lane(); i < n; i += WARP) {
        double total = 0, largest = 0;
        int rank = 0, rarest = n;
        for (int j = 0; j < n; ++j) {
            const double entry = modulus(matrix.at(0, i, j));
            total += entry, largest = fmax(largest, entry);
            rank += counts[j] && (counts[j] < counts[i] || (counts[j] == counts[i] && j < i));
            rarest = counts[j] ? min(rarest, counts[j]) : rarest;
        }
        log_bound += log(row_bound(total, largest));
        // `rank` is this kind's place in that order. If the first kind has further copies, they
        // take row 1, and every other kind moves down by one.
        const int last = rank + (rarest > 1);
        for (int digit = rank ? last : 0; digit <= last && counts[i]; ++digit) {
            copies[item * n + digit] = digit ? counts[i] - !rank : 0;
            for (int j = 0; j < n; ++j) rows[(item * n + digit) * n + j] = matrix.at(side, i, j);
        }
    }
    log_bound = warp_sum(log_bound);
    const long long count = side ? by_columns : by_rows;
    __syncwarp();
    // A low rank is sought only if the sum is as long as that of STRUCTURED_PERMANENT_ROWS distinct
    // rows, where r distinct rows have 2^(r − 1) terms.
    const bool is_long = count >> STRUCTURED_PERMANENT_ROWS - 1;
    // The test eliminates one block of the matrix, whose rows lie n + 1 entries apart.
    if (is_long && may_have_low_rank(matrix.entries, n, n + 1, shared_memory)) return;
    if (lane()) return;
    terms[item] = count;
    // A row of zeros has made the logarithm −∞, and the permanent exactly 0.
    // Any other size is at least LEAST_SIZE, since one that underflowed would vouch for any value.
    const double size = isfinite(log_bound) ? fmax(exp(log_bound), LEAST_SIZE) : 0;
    prepared[item] = {size, exponent, !has_fractions};
}

// Write the value and the outcome of each matrix whose terms have been added up. The permanent of
// whole numbers is rounded, and so exact, if it is known to within ½. If it is not, and the matrix
// `is_alone`, the host finds it. In a stack it need only be within ACCURACY.
//
// `sums` has each matrix's Σ term, and `squares` its Σ|term|². `is_alone` says that the user gave
// one matrix and no stack, and the host's exact value is promised only up to MAX_WHOLE_ROWS rows.
extern "C" __global__ void finish_permanents(
    long long first_block, const cdouble* rows, const int* copies, int n, int is_alone,
    const long long* terms, const Prepared* prepared, const cdouble* sums, const double* squares,
    Range range, cdouble* values, int* outcomes) {
    const long long item = block_index(first_block);
    if (!terms[item]) return;
    const Prepared given = prepared[item];
    const cdouble sum = sums[item];
    // One error is the rounding of the terms, which have n factors each, and whose errors add in
    // squares. The other is that of the column sums Σᵢ δᵢ·A[i, j], which the terms do not show if
    // such a sum cancels. It acts like a rounding of the entries, so it is taken as ROUNDING times
    // the size. `unit` adds the 2ⁿ⁻¹ by which the sum exceeds the permanent. Each must be within
    // `allowed`.
    // FACTOR_ROUNDING is the relative error that each factor adds to a term. The first error gets
    // the margin GLYNN_MARGIN, since equal terms round alike and not independently.
    const double of_terms = FACTOR_ROUNDING * n * sqrt(squares[item]);
    const double unit = ldexp(ROUNDING, n - 1);
    const double allowed = ACCURACY * hypot(sum.re, sum.im);
    bool is_sound = GLYNN_MARGIN * of_terms <= allowed;
    if (is_sound && !(unit * given.size <= allowed)) {
        // The bound on the size is too large, so try the closer estimate. Row 0 occurs once.
        // `log_size` reads each row's scale, loop (a hafnian's diagonal weight) and copies from
        // `own`, and `false` says that the matrix is no symmetric graph. It returns the logarithm
        // of a hafnian's size, with half a factor for each row, since an entry there serves two
        // rows. In a permanent each row takes a whole entry, hence the 2.
        Estimate& own = *(Estimate*)shared_memory;
        for (int i = lane(); i < n; i += WARP)
            own.scales[i] = 1, own.loops[i] = 0, own.copies[i] = i ? copies[item * n + i] : 1;
        is_sound = unit * exp(2 * log_size(rows + item * n * n, n, false, own)) <= allowed;
    }
    cdouble value = shifted(sum, given.exponent);
    // Unless the sum is exactly 0, the value's magnitude must lie within the limits of `range`.
    is_sound &= is_in_range(sum, value, range);
    if (given.is_whole) {
        // Here the roundings may all add up, and Σ|term| ≤ √(terms·Σ|term|²).
        const double worst = of_terms * sqrt((double)terms[item]) + unit * given.size;
        if (ldexp(worst, given.exponent) < 0.5)
            value = {rint(value.re) + 0.0, rint(value.im) + 0.0}, is_sound = true;  // −0 + 0 is 0
        else if (is_alone && n <= MAX_WHOLE_ROWS)
            is_sound = false;
    }
    if (lane() == 0) values[item] = value, outcomes[item] = is_sound ? IS_SETTLED : IS_LEFT;
}
