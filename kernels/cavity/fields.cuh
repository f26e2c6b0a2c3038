// What both forms of the cavity method do for a single mode. One thread runs each function.
// `_backends/tasks/cavity.py` defines the method's words and constants.

// Turn two uniform numbers into two standard normal ones, by the Box–Muller transform.
__device__ inline cdouble normal_pair(cdouble uniforms) {
    cdouble turn;
    sincospi(2 * uniforms.im, &turn.im, &turn.re);
    return turn * sqrt(-2 * log(1 - uniforms.re));
}

// A mode with s photons, the field G and the self-edge Λ responds with μ_s, where
// μ_j = j/(G + Λ·μ_{j−1}), and with χ = μ_s·(μ_{s−1} − μ_s).
struct Response {
    cplx mu, chi;
    real size;       // |χ|
    real resonance;  // the same, or less for a bright mode: this is what a cap limits

    __device__ Response(cplx field, cplx edge, int photons) : mu{0, 0} {
        cplx before = mu;
#pragma unroll 1
        for (int photon = 1; photon <= photons; ++photon) {
            const cplx ratio = field + edge * mu;
            before = mu;
            mu = conjugate(ratio) * (photon / (squared(ratio) + real(LEAST_DENOMINATOR)));
        }
        chi = mu * (before - mu), size = sqrt(squared(chi));
        resonance = fmin(size, real(FEW_PHOTONS) * squared(before - mu));
    }

    // Return the factor on χ that caps the resonance at 1/stiffness. Its root is the factor on μ.
    __device__ real share(real stiffness) const { return 1 / max(stiffness * resonance, real(1)); }
    __device__ cplx capped_mu(real stiffness) const { return mu * sqrt(share(stiffness)); }
    __device__ cplx capped_chi(real stiffness) const { return chi * share(stiffness); }
};

// Return ln(Q_max/Q(z)) for the heterodyne density Q of a Gaussian with this self-edge. `slope` is
// the derivative of ln Q by z, at the outcome.
__device__ inline real surprise(cplx edge, cplx slope) {
    return (squared(slope) + (conjugate(edge) * slope * slope).re) / (1 - squared(edge));
}

// Hold the self-edge and the loop that mean fields have given a mode within plausible limits.
// `_backends/cpu/cavity_guards.py` explains this, and the ceiling on the count.
__device__ inline void restrain(
    cplx& edge, cplx& loop, cplx bare_edge, cplx bare_loop, cplx z, real widest, real most) {
    const real least = fmax(real(WIDE_EDGE), (1 + 7 * sqrt(squared(bare_edge))) / 8);
    widest = fmin(widest, fmax(least, 1 - 3 / sqrt(squared(z) + 1)));
    if (squared(edge) > widest * widest) edge = edge * (widest / sqrt(squared(edge)));
    const cplx slope = loop + bare_edge * z - conjugate(z);
    const real found = surprise(edge, slope);
    if (!(found > most)) return;
    edge = bare_edge + (edge - bare_edge) * (most / found);
    const real wanted = 1 - sqrt(most / fmax(surprise(edge, slope), most));
    loop = loop - slope * fmin(wanted, sqrt(squared(loop - bare_loop) / squared(slope)));
}

// Replace a count that the mode's own distribution rules out by the intensity of z.
__device__ inline int plausible_count(int count, cplx z, int ceiling) {
    return count > ceiling ? int(fmin(squared(z), real(ceiling))) : count;
}
