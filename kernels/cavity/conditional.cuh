// One mode in the state p(a† − w₀)·exp(E·a†²/2 + ℓ·a†)|0⟩. One thread does this.
// `_backends/conditional.py` is the same on the host, and explains it.
//
// The cavity method draws a shot one mode at a time. It treats a few of the earlier photons
// exactly, which gives the polynomial p, and the others as mean fields, which are expanded about
// w₀. That is the conjugate of the mode's heterodyne outcome, near which its light lies. E squeezes
// the mode, and ℓ displaces it.
//
// If the template parameter FIXED is not 0, it is the degree of p. The loops over the powers are
// then unrolled, so that the arrays can stay in registers.
//
// The state above is the "conditional" of the mode, given all the others, and each step of the
// cavity method ends by drawing a photon count from it. It is stored as an array of complex
// numbers, which has E, ℓ, w₀ and the degree of the polynomial p at the indices SELF_EDGE, FIELD,
// CENTRE and DEGREE. From COEFFICIENTS on it has p's coefficients, the constant first. If FIXED is
// above the true degree, the further ones must be 0. |E| must be below 1.
// `_backends/tasks/cavity.py` defines those indices, and the other constants that are not declared
// here.
//
// The terms of p can cancel heavily, so the count should be the one that double precision gives for
// the same state and uniform number. But a consumer card takes up to 64 times as long for that, so
// single precision goes first if the job is in it, and gives up where an estimate of its rounding
// says that it could tip the draw.
//
// `Complex<T>` has the parts `re` and `im`. `real` and `cplx` are in the job's precision, and
// `widen` turns a `cplx` into a `cdouble`, which is in double precision. `squared(z)` is |z|², and
// `magnitude(z)` is |Re z| + |Im z|, a cheap stand-in for |z|.

// `find_count` returns this in place of a count if single precision cannot decide. It differs from
// TOO_HARD, which is −1 and says that p cancels too heavily even for double precision.
constexpr int IN_DOUBT = -2;

// Return ‖p(a† − w₀)|G⟩‖² for the normalised Gaussian G with the mean α.
// G is exp(E·a†²/2 + ℓ·a†)|0⟩ divided by its norm, and α = ⟨a⟩. `v` is scratch for degree + 2
// numbers.
template <class T, int FIXED = 0>
__device__ inline T polynomial_weight(
    const Complex<T>* conditional, Complex<T> alpha, Complex<T>* v) {
    const Complex<T> edge = conditional[SELF_EDGE], shift = conjugate(alpha) - conditional[CENTRE];
    const int degree = FIXED ? FIXED : int(conditional[DEGREE].re);
    // G is the vacuum of a mode b with a† = conj α + gain·(b† + conj E·b). Horner's rule writes
    // p·|G⟩ as Σ v[n]·b†ⁿ|G⟩, whose squared norm is Σ n!·|v[n]|². So the sum is finite, unlike one
    // over the photon counts.
    const T gain = 1 / sqrt(1 - squared(edge));
#pragma unroll (FIXED ? FIXED + 2 : 1)
    for (int n = 0; n < degree + 2; ++n) v[n] = {0, 0};
    for (int power = degree; power >= 0; --power) {
        // Multiply by a† − w₀ and add the next coefficient. b† raises v[n − 1] to n, which `below`
        // carries, and b lowers v[n + 1] to n with the factor n + 1.
        Complex<T> below = conditional[COEFFICIENTS + power];
#pragma unroll (FIXED ? FIXED + 2 : 1)
        for (int n = 0; n <= degree - power; ++n) {
            const Complex<T> own = v[n];
            v[n] = below + shift * own + conjugate(edge) * v[n + 1] * (gain * (n + 1));
            below = own * gain;
        }
    }
    T weight = 0;
    // The factorials build up by Horner's rule too.
    for (int n = degree; n >= 0; --n) weight = weight * (n + 1) + squared(v[n]);
    return weight;
}

// Return the count at which the cumulative probability passes `target`, or TOO_HARD, or IN_DOUBT.
// The state's norm has a closed form, so the counts are tried from 0 upwards and need no cut-off. T
// is the precision, and `stages` is scratch for degree + 2 numbers.
template <class T, int FIXED = 0>
__device__ inline int find_count(const Complex<T>* conditional, T target, Complex<T>* stages) {
    constexpr bool is_rough = sizeof(T) < sizeof(double);
    // References, since copies would cost the kernel its budget of registers.
    const Complex<T> &edge = conditional[SELF_EDGE], &field = conditional[FIELD];
    const Complex<T> &centre = conditional[CENTRE], *p = conditional + COEFFICIENTS;
    const int degree = FIXED ? FIXED : int(conditional[DEGREE].re);
    const T gap = 1 - squared(edge);
    // The Gaussian obeys a|G⟩ = (E·a† + ℓ)|G⟩, so its mean solves α = E·conj α + ℓ.
    const Complex<T> alpha = (field + edge * conjugate(field)) * (1 / gap);
    const T weight = polynomial_weight<T, FIXED>(conditional, alpha, stages);
    // `reach` estimates the largest |a† − w₀| where the mode has light. The 2 is a chosen allowance
    // for the Gaussian's width.
    const T size = sqrt(squared(alpha)), reach = size + sqrt(squared(centre)) + 2;
    T bound = 0, exponent = (conjugate(field) * alpha).re;
    for (int power = degree; power >= 0; --power)
        bound = bound * reach + magnitude(p[power]), stages[power] = {0, 0};
    // `bound` estimates the size of p's terms without their signs, and √weight is their sum's.
    const T cancellation = bound / sqrt(weight);
    // This estimates the rounding error of the cumulative probability in single precision. It is a
    // rule of thumb and not a bound. 10⁻⁶ is about eight units in the last place of a float, and 8
    // is a chosen allowance for the ordinary steps. The exponential magnifies its argument's
    // relative error by `exponent`, the polynomial magnifies errors by `cancellation`, and a small
    // `gap` has lost digits itself. A larger estimate would only send more draws to double
    // precision.
    const T doubt = is_rough ? T(1e-6) * (8 + exponent + cancellation) / gap : 0;
    // Give up at once if the doubt is large, or if a squared amplitude might leave the range of a
    // float. Those are at most about e³⁰·10²⁰ ≈ 10³³ within these chosen limits. The negation also
    // catches a NaN.
    if (is_rough && !(doubt < T(0.02) && exponent < 30 && T(1e-20) < weight && weight < T(1e20)))
        return IN_DOUBT;
    // The caller does a step that is TOO_HARD again with a polynomial of a lower degree, by
    // treating fewer photons exactly. MOST_CANCELLATION is 10¹⁰, which leaves a double six digits.
    if (!(cancellation < T(MOST_CANCELLATION) && isfinite(weight))) return TOO_HARD;

    // The Gaussian has the squared norm exp(exponent)/√gap, so `unit` normalises the chances.
    const T factor = sqrt(gap) / weight, far = size + (TAIL_WIDTHS + degree) / sqrt(gap);
    // The search ends at `far`², where the root of the count lies TAIL_WIDTHS widths beyond |α|,
    // and one more for each power of p. It also ends at the largest int, or in single precision at
    // the chosen count of 64, which leaves brighter modes to double precision. A width is
    // 1/√gap, and beyond TAIL_WIDTHS of them the mode has less weight than rounding can show.
    const int farthest = fmin(far * far, T(is_rough ? 64 : 2147483647));
    T unit = factor * exp(-exponent), root = 0, cumulative = 0, largest = 0;
    Complex<T> previous = {0, 0}, current = {1, 0};
    int likeliest = 0;
    // The Gaussian's amplitudes obey √(n + 1)·cₙ₊₁ = ℓ·cₙ + E·√n·cₙ₋₁, and Horner's rule applies p
    // to them. `stages` holds its stages for the count before.
    // `current` is cₙ for n = count, `previous` is cₙ₋₁, and `root` is √n. Each stage multiplies
    // the state by a† − w₀, and a† takes the amplitude for n − 1, which is `before`, to √n times
    // that.
    for (int count = 0; count < farthest; ++count) {
        Complex<T> before = {0, 0}, amplitude = {0, 0};
#pragma unroll (FIXED ? FIXED + 2 : 1)
        for (int power = degree; power >= 0; --power) {
            amplitude = p[power] * current + before * root - centre * amplitude;
            before = stages[power], stages[power] = amplitude;
        }
        const T chance = squared(amplitude) * unit, last_root = root;
        cumulative += chance;
        if (is_rough && fabs(cumulative - target) < doubt) return IN_DOUBT;
        if (cumulative > target) return count;
        if (chance > largest) likeliest = count, largest = chance;
        root = sqrt(T(count + 1));
        const Complex<T> next = (field * current + edge * previous * last_root) * (1 / root);
        previous = current, current = next;
        if constexpr (!is_rough) {
            // A bright mode's amplitudes would overflow, so a factor moves from them into `unit`.
            // The limit is arbitrary, and far below the overflow at 10³⁰⁸.
            if (squared(current) < 1e100) continue;
            previous = previous * 1e-50, current = current * 1e-50;
            for (int power = 0; power <= degree; ++power) stages[power] = stages[power] * 1e-50;
            exponent -= log(1e100), unit = factor * exp(-exponent);
        }
    }
    // In double precision, only rounding can keep the sum below `target`. The likeliest count is
    // then a harmless answer, where the last one would be absurdly large.
    return is_rough ? IN_DOUBT : likeliest;
}

// Draw the count for the uniform number `target`, or return TOO_HARD. If the job is in single
// precision, that is tried first, and double precision settles any doubt. `wide` is scratch for a
// copy of the conditional, and `stages` for degree + 2 numbers.
__device__ inline int draw_count(
    const cplx* conditional, double target, cdouble* wide, cdouble* stages) {
    if (sizeof(real) < sizeof(double)) {
        const int count = find_count<real>(conditional, target, (cplx*)stages);
        if (count != IN_DOUBT) return count;
    }
#pragma unroll 1
    for (int at = 0; at <= COEFFICIENTS + conditional[DEGREE].re; ++at)
        wide[at] = widen(conditional[at]);
    return find_count(wide, target, stages);
}
