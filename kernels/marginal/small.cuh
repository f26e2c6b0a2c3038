// The two factors in each term of the paper's Theorem 1 (`_backends/tasks/marginals.py`): hafnians
// of small matrices, in polynomial memory, and permanents of the matrices S_AB that mark which
// photons of two subsets A and B share a mode.
//
// The paper is arXiv:1908.10070. Its theorem gives the probability of the modes of a shot's first
// photons, as a sum over pairs of equally large subsets A and B of those. Up to a factor that
// depends on that size, a term is Per(S_AB) times the hafnian of the photons outside A and the
// conjugate of that of the photons outside B. The hafnian of some photons is that of the entries
// between their modes in W = U·Uᵀ, for the interferometer U.
//
// `real` and `cplx` are real and complex numbers in the job's precision, and `widen` turns a `cplx`
// into a `cdouble`, which is in double precision. A `Quad` holds four `cplx` in its array `of`.
// `size_of` counts the set bits of a mask, and `lowest` gives the position of the lowest. A warp
// has WARP = 32 threads, its "lanes". `lane()` is this thread's place among them, and ALL_LANES is
// the mask of them all.

// Return Per(S_AB). It is ∏αᵢ! if A and B both hold αᵢ photons of each mode i, and 0 otherwise.
// same(i) is the mask of the positions that share photon i's mode. Each photon of A multiplies the
// result by the number of partners that are left for it in B, and uses up the lowest of them.
// `a` and `b` are bit masks of the photons' positions. `x & (0 - x)` is the lowest bit of x, and
// `x &= x - 1` clears it.
template <class Same>
__device__ inline real collision_permanent(Same same, unsigned a, unsigned b) {
    real result = size_of(a) == size_of(b);
    for (; a; a &= a - 1) {
        const unsigned partners = same(lowest(a)) & b;
        result *= size_of(partners);
        b ^= partners & (0 - partners);
    }
    return result;
}

// A small hafnian is a sum over signs. The first three are the "fast" ones, whose eight values a
// thread takes together in registers.
constexpr int FAST_SIGNS = 3;
// The other, "slow" signs change one at a time, in runs of 2⁴ steps. Each run starts from fresh
// sums, so that rounding errors do not pile up.
// The length is a chosen compromise, since shorter runs spend more of their time on those sums.
// With the fast signs, a run has 128 terms. `_backends/cuda/marginals.py` reads both constants from
// this text, so that it gives no hafnian more lanes than it has runs.
constexpr int RUN_BITS = 4;

// Return z₀ᵖ − z₁ᵖ − z₂ᵖ + z₃ᵖ for the four bases, by repeated squaring.
// p must be at least 1. The signs are those that `small_hafnian` needs.
__device__ inline cplx signed_powers(const Quad& bases, int p) {
    Quad powers = bases;
    // The bases stand for p's highest bit, so the loop starts at the bit below it. `__clz` counts
    // the leading zeros of 32 bits, so the highest bit is at 31 − __clz(p).
    for (int bit = 30 - __clz(p); bit >= 0; --bit) {
#pragma unroll
        for (cplx& z : powers.of) z = {z.re * z.re - z.im * z.im, (z.re + z.re) * z.im};
        if (!(p >> bit & 1)) continue;
#pragma unroll
        for (int at = 0; at < 4; ++at) powers.of[at] = powers.of[at] * bases.of[at];
    }
    return (powers.of[0] - powers.of[1]) - (powers.of[2] - powers.of[3]);
}

// Return the hafnian of an n × n matrix A with even n, as a sum over signs σᵢ = ±1 of which the
// last is +1:
//
//     Haf(A) = Σ_σ ∏σᵢ·(σᵀAσ/2)^(n/2) / (2ⁿ⁻¹·(n/2)!)
//
// The whole warp shares `a`, which is A without its last row and column, and has zeros on its
// diagonal. Each lane has its own last `row`, whose entries are WARP apart, so a warp can try many
// modes for the last photon. Each group of `lanes` neighbours must have equal rows. They share the
// runs of one hafnian, and all get the result.
//
// A run walks the slow signs in Gray-code order, so each step turns one sign and updates σᵀAσ/2 in
// a time proportional to n.
//
// The formula holds because the sum over the signs, with the factor ∏σᵢ, keeps only the terms of
// the power that are odd in every σᵢ. A term has just n signs, so it then has each once. Those are
// the perfect matchings, each in (n/2)! orders. Turning all signs changes no term, which is why the
// last can be fixed. `lanes` is a power of two.
__device__ inline cdouble small_hafnian(const cplx* a, const cplx* row, int n, int lanes) {
    // These have too few vertices for the fast signs. The hafnian is the one edge, or 1 if n is 0.
    if (n < 4) return n ? widen(row[0]) : cdouble{1, 0};
    const int side = n - 1, slow = side - FAST_SIGNS, steps = 1 << min(slow, RUN_BITS);
    cdouble total = {0, 0};
    for (int first = lane() % lanes * steps; first < 1 << slow; first += lanes * steps) {
        // Bit i says whether σᵢ is −1.
        // It is the Gray code of the run's first step. That step's number is even, and each step
        // turns one sign, so an even number of slow signs starts at −1.
        unsigned negative = (first ^ (first >> 1)) << FAST_SIGNS;
        auto sign = [&](int i) { return negative >> i & 1 ? real(-1) : real(1); };
        // The field on vertex i is Σ A[i, j]·σⱼ, over the last vertex and the slow ones before
        // `end`.
        auto field = [&](int i, int end) {
            cplx sum = row[i * WARP];
            for (int j = FAST_SIGNS; j < end; ++j) sum = sum + a[i * side + j] * sign(j);
            return sum;
        };
        // `form` is the part of σᵀAσ/2 that has no fast sign, and `fields` are those on the fast
        // vertices.
        cplx form = {0, 0}, sum = {0, 0}, fields[FAST_SIGNS];
        for (int i = FAST_SIGNS; i < side; ++i) form = form + field(i, i) * sign(i);
#pragma unroll
        for (int i = 0; i < FAST_SIGNS; ++i) fields[i] = field(i, side);
        for (int step = 1;; ++step) {
            // Sum over the four values of σ₀ and σ₂, once for σ₁ = σ₀ and once for σ₁ = −σ₀.
            // With σ₁ = ε·σ₀ and the fields f, the base σᵀAσ/2 is
            //
            //     form + ε·A₀₁ + σ₀σ₂·(A₀₂ + ε·A₁₂) + σ₀·(f₀ + ε·f₁) + σ₂·f₂
            //
            // `between` is ε·A₀₁, and `with_third` and `pair` are the two brackets. The four bases
            // have (σ₀, σ₂) = (+, +), (−, −), (+, −) and (−, +), and σ₀σ₁σ₂ is ε·σ₂.
            const auto terms_for = [&](cplx pair, cplx between, cplx with_third) {
                const cplx alike = form + between + with_third;
                const cplx unlike = form + between - with_third;
                const cplx plus = pair + fields[2], minus = pair - fields[2];
                return signed_powers(
                    {{alike + plus, alike - plus, unlike + minus, unlike - minus}}, n / 2);
            };
            const cplx terms =
                terms_for(fields[0] + fields[1], a[1], a[2] + a[side + 2]) -
                terms_for(fields[0] - fields[1], a[1] * real(-1), a[2] - a[side + 2]);
            sum = sum + terms * (step & 1 ? real(1) : real(-1));  // each step turns ∏σᵢ
            if (step == steps) break;
            // A Gray code turns the bit at which the step's number has its lowest 1.
            const int turned = FAST_SIGNS + lowest(unsigned(step));
            const real change = -2 * sign(turned);
            form = form + field(turned, side) * change;
#pragma unroll
            for (int i = 0; i < FAST_SIGNS; ++i)
                fields[i] = fields[i] + a[turned * side + i] * change;
            negative ^= 1u << turned;
        }
        total = total + widen(sum);
    }
    // Add up the runs of the lanes that share this hafnian. The shuffle reads the value of the lane
    // whose number differs from this one's in the bit `distance`.
    for (int distance = lanes / 2; distance; distance /= 2) {
        const double re = __shfl_xor_sync(ALL_LANES, total.re, distance);
        total = total + cdouble{re, __shfl_xor_sync(ALL_LANES, total.im, distance)};
    }
    // This is 2ⁿ⁻¹·(n/2)!.
    long long norm = 1ll << side;
    for (int factor = 2; factor <= n / 2; ++factor) norm *= factor;
    return total * (1.0 / norm);
}

// Copy the matrix entry(i, j) into `scratch` in shared memory, and return its hafnian. The last
// row, with i = n − 1, may differ from lane to lane. A whole warp calls this.
// `scratch` needs (n − 1)·(WARP + n − 1) entries, for the lanes' last rows and then the rest of the
// matrix. Each `lanes` neighbouring lanes share one hafnian, as `small_hafnian` describes.
template <class Entry>
__device__ inline cdouble hafnian_of(Entry entry, int n, int lanes, cplx* scratch) {
    const int side = max(n - 1, 0);
    cplx *row = scratch + lane(), *a = scratch + side * WARP;
    __syncwarp();  // other lanes may still be reading the last call's matrix
    for (int j = 0; j < side; ++j) row[j * WARP] = entry(side, j);
    for (int at = lane(); at < side * side; at += WARP)
        a[at] = at / side == at % side ? cplx{0, 0} : entry(at / side, at % side);
    __syncwarp();
    return small_hafnian(a, row, n, lanes);
}
