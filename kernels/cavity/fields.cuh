// What both forms of the cavity method do for a single mode. One thread runs each function.
// `_backends/tasks/cavity.py` defines the method's words and constants.
//
// The method draws a heterodyne outcome z for every mode, and then replaces those by photon counts,
// one mode at a time. The two forms are cavity.cu and blocks.cu. A mode with the "self-edge" E and
// the "loop" or "field" ℓ is in the Gaussian state exp(E·a†²/2 + ℓ·a†)|0⟩. The photons in the other
// modes change E and ℓ, and most of them are treated only as mean fields. docs/cavity.md derives
// this. `squared` returns |z|². Strictly, z is the conjugate of the measured amplitude, so that it
// takes the place of a† in the state's formula.
//
// `real` and `cplx` are the real and complex types of the job's precision, and a `cdouble` is
// always in double precision. The constants in capitals are empirical choices: LEAST_DENOMINATOR is
// 10⁻¹², FEW_PHOTONS is 4, and WIDE_EDGE is 0.75.

// Turn two uniform numbers into two standard normal ones, by the Box–Muller transform.
// The two parts of a complex number hold each pair. The uniform numbers lie in [0, 1), so the
// logarithm of 1 − u is finite.
__device__ inline cdouble normal_pair(cdouble uniforms) {
    cdouble turn;
    sincospi(2 * uniforms.im, &turn.im, &turn.re);
    return turn * sqrt(-2 * log(1 - uniforms.re));
}

// A mode with s photons, the field G and the self-edge Λ responds with μ_s, where
// μ_j = j/(G + Λ·μ_{j−1}), and with χ = μ_s·(μ_{s−1} − μ_s).
//
// These are the first two derivatives by G of the logarithm of the mode's amplitude, which is the
// Hermite polynomial H_s = G·H_{s−1} + (s − 1)·Λ·H_{s−2}. Its derivative is s·H_{s−1}, so
// μ_s = s·H_{s−1}/H_s, which gives both formulas. If the other modes add δ to the field, the
// amplitude changes by about the factor exp(μ·δ + χ·δ²/2). An empty mode has μ = χ = 0.
//
// Near a zero of H_s the response diverges, and that expansion fails. This is called a "resonance",
// and the response is capped there.
//
// Here the mode is one whose count has been drawn, and G and Λ are its ℓ and E. Its "stiffness" is
// Σ|B|² over its couplings B to the other modes, lowered if those are spread over many neighbours.
// Since δ = Σ B·z over those modes, χ·δ²/2 adds a matrix of the norm |χ|·Σ|B|² to the edges among
// them. A Gaussian state cannot be normalised once its edges reach the norm 1, which is why the cap
// is 1/stiffness. A caller may pass a multiple of it, for a firmer cap.
struct Response {
    cplx mu, chi;
    real size;       // |χ|
    real resonance;  // the same, or less for a bright mode: this is what a cap limits

    __device__ Response(cplx field, cplx edge, int photons) : mu{0, 0} {
        cplx before = mu;
#pragma unroll 1
        for (int photon = 1; photon <= photons; ++photon) {
            // This is H_j/H_{j−1}. The tiny LEAST_DENOMINATOR keeps its inverse finite at a zero.
            const cplx ratio = field + edge * mu;
            before = mu;
            mu = conjugate(ratio) * (photon / (squared(ratio) + real(LEAST_DENOMINATOR)));
        }
        chi = mu * (before - mu), size = sqrt(squared(chi));
        // Far from any zero, |χ| is about s·|μ_{s−1} − μ_s|², and so may be large merely because
        // the mode is bright. The second measure counts at most FEW_PHOTONS of the s photons, so
        // that such a mode is not mistaken for a resonant one.
        resonance = fmin(size, real(FEW_PHOTONS) * squared(before - mu));
    }

    // Return the factor on χ that caps the resonance at 1/stiffness. Its root is the factor on μ,
    // since χ is of the order of μ².
    __device__ real share(real stiffness) const { return 1 / max(stiffness * resonance, real(1)); }
    __device__ cplx capped_mu(real stiffness) const { return mu * sqrt(share(stiffness)); }
    __device__ cplx capped_chi(real stiffness) const { return chi * share(stiffness); }
};

// Return ln(Q_max/Q(z)) for the heterodyne density Q of a Gaussian with this self-edge. `slope` is
// the derivative of ln Q by z with conj z held fixed, at the outcome.
//
// This says how unlikely the outcome z is for that Gaussian. Up to a constant, ln
// Q = Re(E·z² + 2ℓ·z) − |z|², so the slope is ℓ + E·z − conj z. At the distance d from the peak,
// the slope is E·d − conj d, and ln Q has fallen by |d|² − Re(E·d²). Eliminating d gives the
// formula, which needs |E| < 1.
__device__ inline real surprise(cplx edge, cplx slope) {
    return (squared(slope) + (conjugate(edge) * slope * slope).re) / (1 - squared(edge));
}

// Hold the self-edge and the loop that mean fields have given a mode within plausible limits. In
// the exact method, z is a draw from the very state that they describe, so that state must have its
// light near z. `_backends/cpu/cavity_guards.py` has the same guards on the host.
//
// `edge` and `loop` are changed in place, and `bare_edge` and `bare_loop` are their values without
// the mean fields. The fields are an expansion about z: with w for a†, they add
// (loop − bare_loop)·(w − z) and (edge − bare_edge)·(w − z)²/2 to the state's exponent. So the
// Gaussian's ℓ is loop − (edge − bare_edge)·z. `widest` is the mode's own limit on |E|, and `most`
// is the largest surprise that is allowed.
__device__ inline void restrain(
    cplx& edge, cplx& loop, cplx bare_edge, cplx bare_loop, cplx z, real widest, real most) {
    // Light with a sharp number of photons lies on a ring of the radius |z|. The outcome's |z|²
    // scatters by about √(|z|² + 1), and a step t along the tangent adds t² to it. So a Gaussian
    // that is stretched along the tangent leaves the ring once its variance, which is 1/(1 − |E|)
    // times the vacuum's, nears that scatter. That factor is therefore held to a third of
    // √(|z|² + 1). This would be too strict for a dim mode, so the limit is at least WIDE_EDGE, and
    // at least an eighth of the way from |bare_edge| to 1. The third and the eighth are chosen
    // values.
    const real least = fmax(real(WIDE_EDGE), (1 + 7 * sqrt(squared(bare_edge))) / 8);
    widest = fmin(widest, fmax(least, 1 - 3 / sqrt(squared(z) + 1)));
    if (squared(edge) > widest * widest) edge = edge * (widest / sqrt(squared(edge)));
    const cplx slope = loop + bare_edge * z - conjugate(z);
    const real found = surprise(edge, slope);
    if (!(found > most)) return;
    // First shrink the mean fields' share of the self-edge, and then move the Gaussian towards z.
    // The surprise is quadratic in the slope, so taking the share `wanted` off the slope brings it
    // down to `most`. But the loop never moves by more than the mean fields have moved it, so weak
    // fields leave a step nearly exact.
    edge = bare_edge + (edge - bare_edge) * (most / found);
    const real wanted = 1 - sqrt(most / fmax(surprise(edge, slope), most));
    loop = loop - slope * fmin(wanted, sqrt(squared(loop - bare_loop) / squared(slope)));
}

// Replace a count that the mode's own distribution rules out by the intensity |z|² of its
// heterodyne outcome, or by `ceiling` if that is less. The ceiling is a count that the exact
// distribution all but never exceeds (`_ceilings` in `_backends/tasks/cavity.py`).
__device__ inline int plausible_count(int count, cplx z, int ceiling) {
    return count > ceiling ? int(fmin(squared(z), real(ceiling))) : count;
}
