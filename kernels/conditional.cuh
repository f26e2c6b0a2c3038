// One mode in the state p(a† − w₀)·exp(E·a†²/2 + ℓ·a†)|0⟩. One thread does this, in double
// precision. `_conditional.py` is the same on the host, and explains it.

// ‖p(a† − w₀)|G⟩‖² for the normalised Gaussian G with the mean α.
__device__ inline double polynomial_weight(const cdouble* conditional, cdouble alpha, cdouble* v) {
    const cdouble edge = conditional[SELF_EDGE], shift = conjugate(alpha) - conditional[CENTRE];
    const int degree = conditional[DEGREE].re;
    const double gain = 1 / sqrt(1 - squared(edge));
#pragma unroll 1
    for (int n = 0; n < degree + 2; ++n) v[n] = {0, 0};
    for (int power = degree; power >= 0; --power) {
        cdouble below = conditional[COEFFICIENTS + power];
#pragma unroll 1
        for (int n = 0; n <= degree - power; ++n) {
            const cdouble own = v[n];
            v[n] = below + shift * own + conjugate(edge) * v[n + 1] * (gain * (n + 1));
            below = own * gain;
        }
    }
    double weight = 0;
    for (int n = degree; n >= 0; --n) weight = weight * (n + 1) + squared(v[n]);
    return weight;
}

// The count at which the cumulative probability passes `target`, or TOO_HARD.
__device__ inline int find_count(const cdouble* conditional, double target, cdouble* stages) {
    // References, since copies would cost the kernel its budget of registers.
    const cdouble &edge = conditional[SELF_EDGE], &field = conditional[FIELD];
    const cdouble &centre = conditional[CENTRE], *p = conditional + COEFFICIENTS;
    const int degree = conditional[DEGREE].re;
    const double gap = 1 - squared(edge);
    const cdouble alpha = (field + edge * conjugate(field)) * (1 / gap);
    const double weight = polynomial_weight(conditional, alpha, stages);
    const double size = sqrt(squared(alpha)), reach = size + sqrt(squared(centre)) + 2;
    double bound = 0;
    for (int power = degree; power >= 0; --power)
        bound = bound * reach + magnitude(p[power]) / MOST_CANCELLATION, stages[power] = {0, 0};
    if (!(bound * bound < weight && isfinite(weight))) return TOO_HARD;

    const double factor = sqrt(gap) / weight, far = size + (TAIL_WIDTHS + degree) / sqrt(gap);
    const int farthest = fmin(far * far, 2147483647.0);
    double exponent = (conjugate(field) * alpha).re, unit = factor * exp(-exponent);
    double root = 0, cumulative = 0, largest = 0;
    cdouble previous = {0, 0}, current = {1, 0};
    int likeliest = 0;
    for (int count = 0; count < farthest; ++count) {
        cdouble before = {0, 0}, amplitude = {0, 0};
#pragma unroll 1
        for (int power = degree; power >= 0; --power) {
            amplitude = p[power] * current + before * root - centre * amplitude;
            before = stages[power], stages[power] = amplitude;
        }
        const double chance = squared(amplitude) * unit, last_root = root;
        if ((cumulative += chance) > target) return count;
        if (chance > largest) likeliest = count, largest = chance;
        root = sqrt(count + 1.0);
        const cdouble next = (field * current + edge * previous * last_root) * (1 / root);
        previous = current, current = next;
        if (squared(current) > 1e100) {
            previous = previous * 1e-50, current = current * 1e-50;
            for (int power = 0; power <= degree; ++power) stages[power] = stages[power] * 1e-50;
            exponent -= log(1e100), unit = factor * exp(-exponent);
        }
    }
    return likeliest;
}
