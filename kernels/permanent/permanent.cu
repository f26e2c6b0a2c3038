// Permanents by Glynn's formula, as `_backends/tasks/permanent.py` sets it up:
//
//     2ⁿ⁻¹·Per A = Σ_δ (∏ᵢ δᵢ)·∏ⱼ Σᵢ δᵢ·A[i, j],    over the signs δᵢ = ±1 with δ₀ = 1
//
// The fixed row 0 is set apart. Of the others, c equal rows form one "digit" k = 0 … c, the number
// of their minus signs. It adds c − 2k times the row to the column sums, and has the weight
// (−1)ᵏ·C(c, k). A "state" of some digits gives each a value, and is numbered in mixed radix. The
// last state adds the negative of what the first does, and so on inwards.
//
// A block takes one part of one matrix's sum. The digits fall into four groups:
//   - Two groups give a thread four states each, which add ±x₀ or ±x₁, and ±y₀ or ±y₁. So a thread
//     works on 16 terms at once, each with a "chain" of products in its registers.
//   - The states of the "low" digits go to 16 lanes, as eight states and their negatives.
//   - The other 16 lanes have the same low states. Either half of a warp, its even or its odd
//     lanes, is a "walker", which runs through some states of the "high" digits.
// A group that has more states than that takes several "rounds".
//
// The columns are taken in pairs (a, b). Let s be what the other rows add to a column's sum,
// and let m = xᵢ ± yⱼ, where i and j are 0 or 1. The two chains that add m and −m then get the
// factors
//
//     (sₐ ± mₐ)·(s_b ± m_b) = (sₐ·s_b + mₐ·m_b) ± (sₐ·m_b + s_b·mₐ).
//
// mₐ·m_b comes from a table. The last bracket is linear in s and in m, so it is a sum of entries
// from tables too. A term thus takes 4.5 instructions for each column, where a sum and a product
// for each would take 6. The accuracy is alike: either way, a column's sum is in effect rounded by
// about 10⁻¹⁶ of the size of its entries, and not of the sum.
//
// The 4.5 is counted from `multiply`. For 16 terms and two columns, it takes 12 real instructions
// for `sums`, 4 for `both`, and 16 for each of the eight m, which makes 144.
//
// From common.cuh, `cdouble` is a complex double, and `add_product(sum, a, b)` adds a·b to `sum`. A
// warp has WARP = 32 threads, its "lanes". `lane()` is a thread's place in its warp, `warp()` is
// the warp's place in its block, and `warp_sum` gives every lane the sum of their values. The host
// may cut a grid into several launches, each from its `first_block` on, and `block_index` and
// `thread_index` count through the whole grid. `shared_memory` is the block's shared memory. The
// host defines MAX_PERMANENT, which is the largest n, and BINOMIAL_PITCH.
#include "common/common.cuh"

// A thread works on CHAINS terms at once, a round has LOW_STATES low states, and a block has at
// most MOST_THREADS threads.
constexpr int CHAINS = 16, LOW_STATES = 16, MOST_THREADS = 128;
// For a pair of columns, a state has so many entries in a table: sₐ, s_b, and sₐ·m_b + s_b·mₐ for
// m = x₀, x₁, y₀ and y₁.
constexpr int ENTRIES = 6;

// Return a + factor·b.
__device__ inline cdouble plus(cdouble a, double factor, cdouble b) {
    return {fma(factor, b.re, a.re), fma(factor, b.im, a.im)};
}

// The digits from `first` to before `end`, with the number of their states.
struct Group {
    int first, end, states;
};

// One n × n matrix. Row 0 is the one whose sign is fixed, and each further row is that of a digit.
// `copies` has each digit's c, or 0 if it is unused.
// The unused digits come last. `binomials` has C(c, k) in rows of BINOMIAL_PITCH entries.
struct Digits {
    const cdouble* rows;
    const int* copies;
    const long long* binomials;
    int n;

    // Return the digits from `first` on that have at most `most` states. One more is added if they
    // have at most `few`, even if that takes several rounds.
    // So with few = 1 a group gets at least one digit, if any is left. A group without digits has
    // one state, which adds nothing.
    __device__ Group group(int first, int most, int few) const {
        Group found = {first, first, 1};
        for (; found.end < n && copies[found.end]; found.states *= copies[found.end++] + 1)
            if (found.states > few && found.states * (copies[found.end] + 1) > most) break;
        return found;
    }
    // Return the weight (−1)ᵏ·C(c, k) of one digit.
    __device__ double weight(int digit, int k) const {
        return (double)binomials[BINOMIAL_PITCH * copies[digit] + k] * (1 - 2 * (k & 1));
    }
    // Return the weight of a state in a group's first half, or of its mirror image. A state in the
    // very middle counts once, and one beyond it gets 0, since it only fills up lanes or chains.
    // The mirror image has c − k for every k, so it adds the negative of what the state does.
    __device__ double weight(Group group, int state, bool is_mirrored) const {
        const int mirror = group.states - 1 - state;
        double product = state + is_mirrored <= mirror;
        if (is_mirrored) state = max(mirror, 0);
#pragma unroll 1
        for (int digit = group.first; digit < group.end; state /= copies[digit++] + 1)
            product *= weight(digit, state % (copies[digit] + 1));
        return product;
    }
    // Return what one state of a group adds to a column's sum. An odd matrix gets a column n, which
    // has 1 in the fixed row and 0 in the others.
    // That column multiplies every term by 1, and lets all columns come in pairs.
    __device__ cdouble column_sum(Group group, int state, int column) const {
        cdouble sum = {0, 0};
#pragma unroll 1
        for (int digit = group.first; digit < group.end && column < n; ++digit) {
            const int k = state % (copies[digit] + 1);
            sum = plus(sum, copies[digit] - 2 * k, rows[digit * n + column]);
            state /= copies[digit] + 1;
        }
        return sum;
    }
};

// What a block keeps in shared memory for one pair of columns.
// A term's s is the sum of a high state's share, which includes the fixed row, and of plus or minus
// a low state's. The ENTRIES are linear in s, so they are tabulated for the two shares separately.
// A "move" is one of x₀, x₁, y₀ and y₁.
struct Pair {
    cdouble low[ENTRIES][LOW_STATES / 2];
    cdouble high[MOST_THREADS / WARP][ENTRIES][2];  // for each warp's two walkers
    cdouble moves[4][2];  // x₀, x₁, y₀ and y₁ in both columns
    cdouble products[CHAINS / 2];  // mₐ·m_b

    // Write the ENTRIES of the state with the index `at`, whose sums in the two columns are a and
    // b.
    template <int PITCH>
    __device__ void fill(cdouble (*entries)[PITCH], int at, cdouble a, cdouble b) const {
        entries[0][at] = a, entries[1][at] = b;
#pragma unroll
        for (int move = 0; move < 4; ++move) {
            cdouble sum = a * moves[move][1];
            add_product(sum, b, moves[move][0]);
            entries[2 + move][at] = sum;
        }
    }
};

// A walker's state of the high digits. `weights[d]` is the product of the weights of the digits
// from d on, so that a step needs to renew only those of the digits that it changes. `weights`
// needs one entry more than there are rows, and the further entries of both arrays are padding.
struct Walker {
    double weights[MAX_PERMANENT + 2];
    long long left;  // the states that it still has to take, with this one
    signed char factors[MAX_PERMANENT + 4];  // c − 2k

    // Renew `weights` for the digits from `last` down to `first`, both included.
    __device__ void weigh(const Digits& digits, int first, int last) {
#pragma unroll 1
        for (int digit = last; digit >= first; --digit) {
            const int k = (digits.copies[digit] - factors[digit]) / 2;
            weights[digit] = weights[digit + 1] * digits.weight(digit, k);
        }
    }
    // Take an equal share of the states, as walker `number` of `walkers`.
    // The share is a range of consecutive states. `left` is 0 or less if none remains for this
    // walker.
    __device__ void begin(const Digits& digits, Group high, long long number, long long walkers) {
        long long states = 1;
#pragma unroll 1
        for (int digit = high.first; digit < high.end; ++digit) states *= digits.copies[digit] + 1;
        const long long each = (states + walkers - 1) / walkers;
        long long state = number * each;
        left = min(each, states - state), weights[high.end] = 1;
#pragma unroll 1
        for (int digit = high.first; digit < high.end; state /= digits.copies[digit++] + 1)
            factors[digit] = digits.copies[digit] - 2 * (state % (digits.copies[digit] + 1));
        weigh(digits, high.first, high.end - 1);
    }
    // Go on to the next state, as an odometer does. A digit at k = c has the factor −c, and goes
    // back to k = 0. The first digit that is not at its end goes up by one, which lowers its factor
    // by 2.
    __device__ void step(const Digits& digits, int first) {
        if (--left <= 0) return;
        int digit = first;
        for (; factors[digit] == -digits.copies[digit]; ++digit) factors[digit] = -factors[digit];
        factors[digit] -= 2;
        weigh(digits, first, digit);
    }
};

// The block's shared memory begins with this, and goes on with a Pair for every two columns.
struct alignas(16) Common {
    Walker walkers[MOST_THREADS / WARP][2];
    double chain_weights[CHAINS], low_weights[LOW_STATES];
    Group x, y, low, high;
};
// The host allows so many bytes for each of these.
constexpr int TABLES_BYTES = 4848, PAIR_BYTES = 1792;
static_assert(sizeof(Common) == TABLES_BYTES && sizeof(Pair) == PAIR_BYTES, "");

// Fill the tables for one round, or return false if there is no such round.
// The whole block calls this. The rounds run through x fastest, then y, and then the low states.
// Below, x, y and `low` are the round's first state of each group, and `count` is the number of
// pairs of columns.
__device__ inline bool begin_round(const Digits& digits, Common& tables, Pair* pairs, int round) {
    // A round takes two states of x, two of y and eight low ones, each with its mirror image.
    const int x_rounds = (tables.x.states + 3) / 4, y_rounds = (tables.y.states + 3) / 4;
    const int x = round % x_rounds * 2, y = round / x_rounds % y_rounds * 2;
    const int low = round / x_rounds / y_rounds * LOW_STATES / 2, count = (digits.n + 1) / 2;
    if (2 * low >= tables.low.states) return false;
    // Each pair has eight numbers to fill: four moves in two columns.
    for (int at = threadIdx.x; at < 8 * count; at += blockDim.x) {
        const int move = at / 2 % 4, column = at / 8 * 2 + at % 2;
        const Group group = move < 2 ? tables.x : tables.y;
        pairs[at / 8].moves[move][at % 2] =
            digits.column_sum(group, (move < 2 ? x : y) + move % 2, column);
    }
    // The bits of a chain's number say, from the highest: which xᵢ it has, which yⱼ, whether m is
    // their difference, and whether it adds −m.
    if (const int at = threadIdx.x; at < CHAINS) {
        tables.chain_weights[at] = digits.weight(tables.x, x + at / 8, at % 2) *
                                   digits.weight(tables.y, y + at / 4 % 2, at / 2 % 2 != at % 2);
        tables.low_weights[at] = digits.weight(tables.low, low + at / 2, at % 2);
    }
    __syncthreads();
    static_assert(LOW_STATES == CHAINS, "a thread makes one low state and one product of moves");
    for (int at = threadIdx.x; at < LOW_STATES / 2 * count; at += blockDim.x) {
        const int state = at % (LOW_STATES / 2), column = at / (LOW_STATES / 2) * 2;
        Pair& pair = pairs[column / 2];
        pair.fill(
            pair.low, state, digits.column_sum(tables.low, low + state, column),
            digits.column_sum(tables.low, low + state, column + 1));
        // Here `state` numbers the eight m = xᵢ ± yⱼ, as a chain's number does without its lowest
        // bit.
        const cdouble *xs = pair.moves[state / 4], *ys = pair.moves[2 + state / 2 % 2];
        const double sign = state % 2 ? -1 : 1;
        pair.products[state] = plus(xs[0], sign, ys[0]) * plus(xs[1], sign, ys[1]);
    }
    return true;
}

// Fill the entries of a walker's present state, with the fixed row. Its lanes share out the pairs.
// The even lanes work for the warp's first walker, and the odd ones for its second. A missing last
// column has the sum 1.
__device__ inline void fill_high(const Digits& digits, const Common& tables, Pair* pairs) {
    const Walker& walker = tables.walkers[warp()][lane() % 2];
#pragma unroll 1
    for (int column = lane() / 2 * 2; column < digits.n; column += WARP) {
        const bool has_second = column + 1 < digits.n;
        cdouble a = digits.rows[column], b = has_second ? digits.rows[column + 1] : cdouble{1, 0};
#pragma unroll 4
        for (int digit = tables.high.first; digit < tables.high.end; ++digit) {
            const cdouble* row = digits.rows + digit * digits.n + column;
            const double factor = walker.factors[digit];
            a = plus(a, factor, row[0]);
            if (has_second) b = plus(b, factor, row[1]);
        }
        pairs[column / 2].fill(pairs[column / 2].high[warp()], lane() % 2, a, b);
    }
}

// Multiply a thread's chains by their factors for one pair of columns.
// The lowest bit of the lane says which walker it follows, the next whether its low state is
// negated, and the other three which low state that is. `even` and `odd` are the two brackets of
// the formula at the top.
__device__ inline void multiply(cdouble* chains, const Pair& pair) {
    const double sign = lane() / 2 % 2 ? -1 : 1;
    cdouble sums[ENTRIES];
#pragma unroll
    for (int at = 0; at < ENTRIES; ++at)
        sums[at] = plus(pair.high[warp()][at][lane() % 2], sign, pair.low[at][lane() / 4]);
    const cdouble both = sums[0] * sums[1];
#pragma unroll
    for (int m = 0; m < CHAINS / 2; ++m) {
        const cdouble x = sums[2 + m / 4], y = sums[4 + m / 2 % 2];
        const cdouble even = both + pair.products[m], odd = m % 2 ? x - y : x + y;
        chains[2 * m] = chains[2 * m] * (even + odd);
        chains[2 * m + 1] = chains[2 * m + 1] * (even - odd);
    }
}

// Sum the terms of some parts of each matrix that `chosen` lists. `rows` is matrices × n × n, and
// `copies` is matrices × n. A sum has `parts` parts, of which this grid takes `launched_parts` from
// `first_part` on, with a block for each. Every warp writes two `results`: its Σ term, and its
// Σ|term|².
// The host estimates the rounding error from the latter. The launch bounds limit a thread's
// registers so that three blocks fit in a multiprocessor.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 3) glynn_sums(
    long long first_block, const cdouble* rows, const int* copies, const long long* binomials,
    int n, const long long* chosen, long long first_part, int launched_parts, long long parts,
    cdouble* results) {
    Common& tables = *(Common*)shared_memory;
    Pair* pairs = (Pair*)(&tables + 1);
    Walker* walkers = tables.walkers[warp()];
    const long long matrix = chosen[block_index(first_block) / launched_parts];
    const Digits digits = {rows + matrix * n * n, copies + matrix * n, binomials, n};
    if (threadIdx.x == 0) {
        // Row 0 is fixed, so the digits begin at 1. x and y aim at four states each, and the low
        // group at LOW_STATES. While that group fills no more than half of its lanes, it takes a
        // further digit even if it then needs several rounds. The high group takes the rest. Its
        // states may be too many for an int, so `Walker::begin` counts them itself.
        tables.x = digits.group(1, 4, 1), tables.y = digits.group(tables.x.end, 4, 1);
        tables.low = digits.group(tables.y.end, LOW_STATES, LOW_STATES / 2);
        tables.high = {tables.low.end, tables.low.end, 0};
        while (tables.high.end < n && digits.copies[tables.high.end]) ++tables.high.end;
    }
    cdouble total = {0, 0};
    double squares = 0;
    for (int round = 0;; ++round) {
        __syncthreads();
        if (!begin_round(digits, tables, pairs, round)) break;
        if (lane() < 2) {
            // The high states are shared among the walkers of all parts, of which a block has
            // `each`.
            const long long part = first_part + block_index(first_block) % launched_parts;
            const int each = 2 * blockDim.x / WARP, own = 2 * warp() + lane();
            walkers[lane()].begin(digits, tables.high, part * each + own, parts * each);
        }
        __syncthreads();
        while (walkers[0].left > 0) {  // the second walker never has more left than the first
            // A walker that has finished runs along with the weight 0. The walkers may step on once
            // their weight has been read and their entries are filled.
            const Walker& own = walkers[lane() % 2];
            const double weight =
                own.left > 0 ? own.weights[tables.high.first] * tables.low_weights[lane() / 2] : 0;
            fill_high(digits, tables, pairs);
            __syncwarp();
            if (lane() < 2) walkers[lane()].step(digits, tables.high.first);
            __syncwarp();
            cdouble chains[CHAINS];
#pragma unroll
            for (int at = 0; at < CHAINS; ++at) chains[at] = {weight * tables.chain_weights[at], 0};
#pragma unroll 1
            for (int pair = 0; 2 * pair < n; ++pair) multiply(chains, pairs[pair]);
#pragma unroll
            for (int at = 0; at < CHAINS; ++at) {
                const cdouble term = chains[at];
                total = total + term;
                squares = fma(term.re, term.re, fma(term.im, term.im, squares));
            }
            __syncwarp();
        }
    }
    total = warp_sum(total), squares = warp_sum(squares);
    if (lane() < 2)
        results[thread_index(first_block) / WARP * 2 + lane()] =
            lane() ? cdouble{squares, 0} : total;
}

// Add what `glynn_sums` found to the `sums` and `squares` of the chosen matrices. One warp takes a
// matrix, which has `each` pairs of results.
extern "C" __global__ void add_parts(
    long long first_block, const cdouble* results, int each, const long long* chosen, cdouble* sums,
    double* squares) {
    const cdouble* own = results + 2 * block_index(first_block) * each;
    cdouble sum = {0, 0};
    double square = 0;
#pragma unroll 8
    for (int at = lane(); at < each; at += WARP)
        sum = sum + own[2 * at], square += own[2 * at + 1].re;
    sum = warp_sum(sum), square = warp_sum(square);
    const long long matrix = chosen[block_index(first_block)];
    if (lane() == 0) sums[matrix] = sums[matrix] + sum, squares[matrix] += square;
}
