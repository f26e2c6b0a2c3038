// The two factors of Theorem 1: small hafnians and collision permanents.

// Per(S_AB): ∏αᵢ! if A and B hold the same counts α of the same modes, and 0 otherwise.
// same[i] is the mask of the positions that share photon i's mode.
__device__ inline double collision_permanent(const mask* same, mask a, mask b) {
    double result = size_of(a) == size_of(b);
    for (; a; a &= a - 1) {
        const mask partners = same[lowest(a)] & b;
        result *= size_of(partners);
        b ^= partners & (0 - partners);
    }
    return result;
}

// Haf = Σ_σ ∏σᵢ·(σᵀAσ/2)^(n/2) / (2ⁿ·(n/2)!), for an n × n matrix with a zero diagonal and even n.
// The lanes of a warp share the walk over the signs σ, in Gray-code order, and all get the result.
__device__ inline cdouble small_hafnian(const cdouble* a, int n) {
    if (n == 0) return {1, 0};
    const unsigned terms = 1u << (n - 1);  // σ and −σ give the same term
    const unsigned each = terms > WARP ? terms / WARP : 1, first = threadIdx.x * each;
    cdouble total = {0, 0};
    if (first < terms) {
        unsigned negative = first ^ (first >> 1);
        auto sign = [&](int i) { return (negative >> i) & 1 ? -1.0 : 1.0; };
        auto field = [&](int i) {  // σᵢ·Σ_j A[i, j]·σ_j
            cdouble sum = {0, 0};
            for (int j = 0; j < n; ++j) sum = sum + a[i * n + j] * sign(j);
            return sum * sign(i);
        };
        cdouble form = {0, 0};
        for (int i = 0; i < n; ++i) form = form + field(i) * 0.5;
        for (unsigned step = first; step < first + each; ++step) {
            if (step != first) {
                const int flipped = lowest(step);
                form = form + field(flipped) * -2.0;
                negative ^= 1u << flipped;
            }
            cdouble term = {step & 1 ? -1.0 : 1.0, 0};
            for (int power = 0; power < n / 2; ++power) term = term * form;
            total = total + term;
        }
    }
    double norm = terms;
    for (int factor = 2; factor <= n / 2; ++factor) norm *= factor;
    return {warp_sum(total.re) / norm, warp_sum(total.im) / norm};
}
