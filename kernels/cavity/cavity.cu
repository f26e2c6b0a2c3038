// Run the cavity method, with one block for each shot. `_backends/tasks/cavity.py` defines its
// words, and docs/cavity.md derives it. `_backends/cpu/cavity_steps.py` does the same on the host.
//
// The state is exp(a†·B·a†/2 + γ·a†)|0⟩ with a random γ. Its amplitudes are loop hafnians, with a
// vertex for each photon, the "edges" B between them, and a "loop" for each that stays unpaired. A
// shot first draws a heterodyne outcome z for every mode. Each "step" then replaces the z of one
// mode k, the "mode at hand", by a photon count. The outcomes are normally distributed, and so easy
// to draw. Each puts the number z in the place of its mode's a†, since z is the conjugate of the
// measured amplitude. So a step need not sum over the counts of the later modes.
//
// The earlier modes that have photons are the "occupied" ones. Mode i has the loop gᵢ = γᵢ + Σ
// Bᵢⱼ·zⱼ, over the later modes j that still have their z. A step treats a few of their photons
// exactly, which are its "focus", and the rest as mean fields. For that, each occupied mode finds
// its "response" (μ, χ) to the field on it (fields.cuh), and sends the others a capped copy of
// that, its "message" (y, x). The result of a step is the "conditional", the state of the mode at
// hand, from which conditional.cuh draws the count.
//
// A mode with the "self-edge" Λ and the "field" G is in the state exp(Λ·a†²/2 + G·a†)|0⟩. Its μ and
// χ are the first two derivatives by G of the logarithm of its amplitude for the photons that it
// has. A change δ of its field thus multiplies the amplitude by about exp(μ·δ + χ·δ²/2). To treat
// the mode as a mean field is to keep only this Gaussian factor, which adds Bᵢⱼ·μ to the field of
// another mode and Bᵢⱼ²·χ to its self-edge. Near a zero of the amplitude μ and χ diverge, and the
// expansion fails. The "resonance" measures this, and is |χ|, or less for a bright mode. A cap
// scales the response down until its resonance is at most 1/κ, for a "stiffness" κ. The caps and
// thresholds are empirical choices.
//
// From common.cuh, `real` and `cplx` are numbers in the job's precision, and `widen` and `narrow`
// convert to and from the complex double `cdouble`. `squared` is |z|², and `add_product(sum, a, b)`
// adds a·b to `sum`. A warp has WARP = 32 threads, its "lanes", and ALL_LANES is their mask.
// `lane()` is a thread's place in its warp, and `warp()` is the warp's place in its block.
// `warp_sum` and `warp_max` give their result to every lane. `block_index` counts through a grid
// that may be cut into several launches, each from its `first_block` on. The host defines the
// constants that are not declared here, such as MAX_FOCUS, the most photons in a focus.
#include "common/common.cuh"
#include "cavity/conditional.cuh"
#include "cavity/fields.cuh"

// A shot's planes of `modes` complex numbers. The first three are by mode, and the others by the
// index of an occupied mode.
constexpr int OUTCOME = 0;     // z
constexpr int OWN_LOOP = 1;    // g, when the mode's turn comes
constexpr int SPARE = 2;       // scratch for `cavity_begin` and `integrate_out`
constexpr int LATER_LOOP = 3;  // g, from then on
constexpr int HEARD = 4, ECHO = 5;              // Σ B·y and Σ B²·x, over the others' messages
constexpr int SENT_Y = 6, SENT_X = 7;           // the message that the others have
constexpr int MU = 8, CHI = 9;                  // the response. It is 0 for a mode in the focus.
constexpr int Y_CHANGE = 10, X_CHANGE = 11;     // from that message to the present one
constexpr int RANKS = 12;      // the claim to the focus (re), and the message's urgency (im)
constexpr int FIRST_ROW = 13;  // then two for each mode of the focus: its row of B, and that × χ
// The host gives each block so many bytes of shared memory for its `CavityScratch`.
constexpr int SCRATCH_BYTES = 5376;

// The arrays of `CavityState` in `_backends/tasks/cavity.py`. `pairing` is modes × modes, and the
// others have an entry for each mode:
//   diagonal      B_kk
//   strengths     ν = Σ|B|² over the mode's edges to the others, so 0 if it is coupled to none
//   stiffness     κ, where the resonance of the mode's response is capped at 1/κ
//   widest_edges  the largest self-edge that mean fields may give the mode
//   ceilings      the largest count that a step with mean fields may give it
struct CavityMatrices {
    const cplx* pairing;  // B, with zeros on its diagonal
    const cplx* diagonal;
    const real* strengths;
    const real* stiffness;
    const real* widest_edges;
    const int* ceilings;
    int modes;
};

// The distribution of the heterodyne outcomes, as in `HeterodyneLaw` of `_states/heterodyne.py`. B
// is U·diag(λ)·Uᵀ, where the columns of U are the squeezed inputs. γ is linear in `rank` standard
// normal numbers ξ. `gamma` is (1 + rank) × modes, with the mean of γ and then what each number of
// ξ adds. `shifts` is (1 + rank) × inputs, and likewise gives what squeezing adds to the mean of
// Uᵀ·z. The two parts of an input's entry in `stretches` are the ratios of its quadratures' widths
// to the vacuum's, less 1. A shot takes `normals` random numbers: two for each mode, and then ξ,
// padded to an even number.
struct CavityLaw {
    const cplx* unitary;     // modes × inputs
    const cplx* transposed;  // the same, as inputs × modes
    const cplx* gamma;
    const cplx* shifts;
    const cplx* stretches;
    int inputs, rank, normals;
};

// The arrays of a batch. The table behind a shot's planes has a loop hafnian for each subset of the
// focus, and the next shot's planes lie `planes_pitch` entries on. A shot's `lists` are the
// occupied modes and the indices of those whose messages are outdated, with `modes` places each,
// and then the number of occupied modes. `counts` and `uniforms` are shots × modes. `conditionals`
// is shots × modes × reported, for the audit that estimates the method's error.
struct CavityShots {
    cplx* planes;       // for each shot: its planes, and then its table
    int* lists;         // for each shot: the occupied modes, the outdated ones, and the number
    int* counts;
    cdouble* conditionals;
    const double* uniforms;
    long long planes_pitch;
    int reported;       // the entries of each conditional that are asked for
};

// The settings of `Cavity` in `_backends/tasks/cavity.py`:
//   focus          the most photons that a step treats exactly
//   rounds         how often the messages are renewed before a step
//   second_orders  how many of the last rows of R are taken to the second order (`integrate_out`)
//   threshold      how much a message must change before it is sent again (`respond`)
//   most_surprise  the limit on how unlikely mean fields may make z (`restrain` in fields.cuh)
struct CavityRules {
    int focus, rounds, second_orders;
    real threshold, most_surprise;
};

// A block keeps this in shared memory. The mode at hand comes last in the focus.
// `wide` and `stages` are scratch for `draw_count`. R is what the mean fields add to the edges, and
// E = B + R. `best_modes` goes with `best_claims`, for a block's at most eight warps. `outdated` is
// the length of the list of outdated messages, and `count` is the count that was drawn.
// The conditional is p(a† − z)·exp(E·a†²/2 + ℓ·a†)|0⟩, for a polynomial p. Its array has E, ℓ, z
// and the degree of p at the indices SELF_EDGE, FIELD, CENTRE and DEGREE, and p's coefficients in
// rising powers from COEFFICIENTS on.
struct CavityScratch {
    cdouble wide[COEFFICIENTS + MAX_FOCUS + 1], stages[MAX_FOCUS + 2];
    cplx conditional[COEFFICIENTS + MAX_FOCUS + 1];
    cplx edges[MAX_FOCUS + 1][MAX_FOCUS + 1];  // between its modes: first R, and then E
    cplx loops[MAX_FOCUS + 1];
    int members[MAX_FOCUS + 1];  // the index of each of its modes
    int owners[MAX_FOCUS + 1];   // for each photon: its mode's place in `members`
    real best_claims[8];         // of each warp
    int best_modes[8], outdated, count;
};
static_assert(sizeof(CavityScratch) <= SCRATCH_BYTES, "the launcher provides only so many");

// Heterodyne all modes. A block takes one shot, and its threads share out inputs and modes. It puts
// the outcomes z and the loops g_k = γ_k + Σ_{j>k} B_kj·z_j in the shot's planes.
// `uniforms` has the numbers for Box–Muller, which it overwrites.
//
// With the vacuum's noise ζ, which has ⟨|ζ|²⟩ = 1 in each mode, the outcomes are
// z = ζ + conj(γ + U·y). Here y = conj(shift + stretch·Uᵀ·ζ), and the stretch multiplies the real
// and the imaginary part separately. The four loops find ζ, then y, then γ and z, and last g.
// This y has an entry for each input, and is not a message.
extern "C" __global__ void cavity_begin(
    long long first_block, CavityMatrices state, CavityLaw law, cplx* planes,
    long long planes_pitch, double* uniforms) {
    const long long shot = block_index(first_block), modes = state.modes;
    cplx *z = planes + shot * planes_pitch + OUTCOME * modes, *g = z + (OWN_LOOP - OUTCOME) * modes;
    cplx* y = z + (SPARE - OUTCOME) * modes;
    cdouble* pairs = (cdouble*)(uniforms + shot * law.normals);
    for (int at = threadIdx.x; at < law.normals / 2; at += blockDim.x) {
        // Two uniform numbers become two standard normal ones. The pairs after the modes' are ξ.
        pairs[at] = normal_pair(pairs[at]);
        if (at < modes) z[at] = narrow(pairs[at] * sqrt(0.5));
    }
    __syncthreads();
    const double* xi = (const double*)(pairs + modes);
    for (int input = threadIdx.x; input < law.inputs; input += blockDim.x) {
        cplx seen = {0, 0}, sum = law.shifts[input];
        for (long long mode = 0; mode < modes; ++mode)
            add_product(seen, z[mode], law.unitary[mode * law.inputs + input]);
        for (long long axis = 0; axis < law.rank; ++axis)
            sum = sum + law.shifts[(axis + 1) * law.inputs + input] * real(xi[axis]);
        const cplx stretch = law.stretches[input];
        y[input] = conjugate(sum + cplx{seen.re * stretch.re, seen.im * stretch.im});
    }
    __syncthreads();
    for (int mode = threadIdx.x; mode < modes; mode += blockDim.x) {
        cplx sum = law.gamma[mode];
        for (int axis = 0; axis < law.rank; ++axis)
            sum = sum + law.gamma[(axis + 1) * modes + mode] * real(xi[axis]);
        g[mode] = sum;
        for (int input = 0; input < law.inputs; ++input)
            add_product(sum, y[input], law.transposed[input * modes + mode]);
        z[mode] = z[mode] + conjugate(sum);
    }
    __syncthreads();
    for (int mode = threadIdx.x; mode < modes; mode += blockDim.x) {
        cplx sum = g[mode];
        for (int later = modes - 1; later > mode; --later)
            add_product(sum, state.pairing[later * modes + mode], z[later]);
        g[mode] = sum;
    }
}

// Share a loop among the block. Unrolled, such loops would keep their bounds in registers.
#define FOR_BLOCK(at, end) \
    _Pragma("unroll 1") for (int at = threadIdx.x; at < (end); at += blockDim.x)

// One shot at one mode. The whole block runs each function unless it says otherwise, and all
// threads may read what it has written once it returns.
//
// An index j is a place in the list `modes`, and `behind` is the number of occupied modes that the
// step looks at. An index a or b is a place in the focus. `counts` is by mode.
struct CavityStep {
    const CavityMatrices& state;
    const CavityRules& rules;
    CavityScratch& scratch;
    cplx* planes;
    int* modes;   // the occupied ones, and then the mode at hand
    int* counts;
    int mode, behind;  // the mode at hand, and the occupied ones that matter to it

    __device__ cplx* plane(int which) const { return planes + (long long)which * state.modes; }
    // These two are B_aj and B_aj·χⱼ for all j. The focus has up to `focus` + 1 modes with the one
    // at hand, and the table follows their rows.
    __device__ cplx* row(int a) const { return plane(FIRST_ROW + 2 * a); }
    __device__ cplx* weighted(int a) const { return plane(FIRST_ROW + 2 * a + 1); }
    __device__ cplx* table() const { return row(rules.focus + 1); }
    __device__ int* outdated() const { return modes + state.modes; }
    // Return the entry of B between two modes, which are given by their own numbers here.
    __device__ cplx edge(int a, int b) const {
        return state.pairing[(long long)a * state.modes + b];
    }

    // Find mode j's (μ, χ), its claim to the focus, and its new message. One thread runs this.
    // `loop` is the mode's g. Its self-edge is B_jj + echo, and its field is g + heard − echo·y.
    // The last term is Onsager's correction, which takes out what the mode's own message has caused
    // in the others. A message is capped MESSAGE_CAP times sooner than the response that a step
    // uses.
    __device__ void respond(int j, cplx loop) const {
        const int own = modes[j], photons = counts[own];
        const cplx echo = plane(ECHO)[j], y = plane(SENT_Y)[j];
        const cplx field = loop + plane(HEARD)[j] - echo * y;
        // This finds μ, χ and its `size` |χ|. `share(κ)` is the factor, at most 1, that caps the
        // resonance at 1/κ. `capped_chi` multiplies χ by it, and `capped_mu` multiplies μ by its
        // root.
        const Response found(field, state.diagonal[own] + echo, photons);
        const real mild = state.stiffness[own], firm = real(MESSAGE_CAP) * mild;
        const cplx change = found.capped_mu(firm) - y;
        plane(MU)[j] = found.capped_mu(mild), plane(CHI)[j] = found.capped_chi(mild);
        plane(Y_CHANGE)[j] = change, plane(X_CHANGE)[j] = found.capped_chi(firm) - plane(SENT_X)[j];
        const real strength = state.strengths[own];
        // A mode claims the focus by the size of its response and by its edge to the mode at hand.
        // ν/modes is its mean |B|², of which a chosen quarter is added, so that a resonant mode has
        // a claim even where this one edge is small. The tiny LEAST_SCORE keeps every claim above
        // 0. The message is due if the second number is positive, so if ν·|Δy|² > threshold·|x|.
        // The left side is the sum of the squares by which sending it would move the others'
        // fields. Comparing that with |x| is empirical, and holds a resonant mode's message back.
        const real link = squared(edge(mode, own)) + strength / (4 * state.modes);
        plane(RANKS)[j] = {
            squared(found.chi) * link + real(LEAST_SCORE) * photons,
            strength * squared(change) - rules.threshold * found.share(firm) * found.size};
    }

    __device__ void respond_all() const {
        FOR_BLOCK(j, behind) respond(j, plane(LATER_LOOP)[j]);
        __syncthreads();
    }

    // Bring the messages of the modes in the list `outdated` up to date. Each of the first
    // `listeners` occupied modes adds B·Δy to what it has heard, and B²·Δx to its echo. B's
    // diagonal is 0 here, so no mode hears itself.
    __device__ void send(int listeners) const {
        FOR_BLOCK(j, listeners) {
            cplx heard = plane(HEARD)[j], echo = plane(ECHO)[j];
#pragma unroll 2
            for (int at = 0; at < scratch.outdated; ++at) {
                const int sender = outdated()[at];
                const cplx link = edge(modes[sender], modes[j]);
                add_product(heard, link, plane(Y_CHANGE)[sender]);
                add_product(echo, link * link, plane(X_CHANGE)[sender]);
            }
            plane(HEARD)[j] = heard, plane(ECHO)[j] = echo;
        }
        FOR_BLOCK(at, scratch.outdated) {
            const int j = outdated()[at];
            plane(SENT_Y)[j] = plane(SENT_Y)[j] + plane(Y_CHANGE)[j];
            plane(SENT_X)[j] = plane(SENT_X)[j] + plane(X_CHANGE)[j];
        }
        __syncthreads();
    }

    // List the modes whose messages `respond` has found to be due, and send those.
    __device__ void send_outdated() const {
        if (warp() == 0) {
            int found = 0;
            for (int j = lane(); j < round_up(behind, WARP); j += WARP) {
                const bool is_due = j < behind && plane(RANKS)[j].im > 0;
                // The lanes vote, so that each due mode finds its place in the list without a gap.
                const unsigned due = __ballot_sync(ALL_LANES, is_due);
                if (is_due) outdated()[found + __popc(due & ((1u << lane()) - 1))] = j;
                found += __popc(due);
            }
            if (lane() == 0) scratch.outdated = found;
        }
        __syncthreads();
        send(behind);
    }

    // Return the index j of the mode with the best claim, of those with at most `room` photons, or
    // −1 if there is none. Each warp finds its best, and every thread then compares those.
    __device__ int hardest(int room) const {
        real best = 0;
        int index = -1;
        FOR_BLOCK(j, behind)
            if (plane(RANKS)[j].re > best && counts[modes[j]] <= room)
                best = plane(RANKS)[j].re, index = j;
        const real top = warp_max(best);
        index = warp_max(best == top ? index : -1);
        if (lane() == 0) scratch.best_claims[warp()] = top, scratch.best_modes[warp()] = index;
        __syncthreads();
        best = 0, index = -1;
#pragma unroll 1
        for (int each = 0; each < blockDim.x / WARP; ++each)
            if (scratch.best_claims[each] > best)
                best = scratch.best_claims[each], index = scratch.best_modes[each];
        return index;
    }

    // Fill the focus. Return the number of its modes, and set `photons` to that of its photons.
    // It takes modes by their claims until it has `room` photons or no further mode fits. A chosen
    // mode loses its claim, so that it is not chosen again, and its response, so that it drops out
    // of the mean fields. The mode at hand has the index `own_index`. It is listed last, and is
    // counted in neither number. It also gets an entry in `owners`, which nothing reads.
    __device__ int choose(int room, int own_index, int& photons) const {
        int size = 0;
        for (photons = 0; photons < room; ++size) {
            const int j = hardest(room - photons);
            if (j < 0) break;
            if (threadIdx.x == 0) {
                scratch.members[size] = j;
                for (int at = 0; at < counts[modes[j]]; ++at) scratch.owners[photons + at] = size;
                plane(RANKS)[j].re = 0, plane(MU)[j] = plane(CHI)[j] = {0, 0};
            }
            photons += counts[modes[j]];
            __syncthreads();
        }
        if (threadIdx.x == 0) scratch.members[size] = own_index, scratch.owners[photons] = size;
        __syncthreads();
        return size;
    }

    // Sum the modes j outside the focus into the edges and loops of the `size` modes inside it, and
    // of the mode at hand. The results go into `scratch`:
    //
    //     E_ab = B_ab + R_ab,    R_ab = Σⱼ B_aj·χⱼ·B_jb,    ℓ_a = g_a + Σⱼ B_aj·μⱼ − Σ_b R_ab·y_b
    //
    // The μⱼ already hold a response to the messages y_b of the focus. The last sum takes that out,
    // since the edges R stand for it. In the last `second_orders` rows, R also gets the modes'
    // response to each other's response, Σᵢⱼ B_ai·χᵢ·Bᵢⱼ·χⱼ·B_jb. Each such row costs a sum over
    // all pairs of occupied modes, so the host asks for none, for that of the mode at hand, or for
    // all. The mode at hand has no message to take out, since its z is a part of the loops g.
    __device__ void integrate_out(int size) const {
        for (int a = 0; a <= size; ++a) {
            const bool goes_further = a > size - rules.second_orders;
            const int own = modes[scratch.members[a]];
            cplx* first_order = goes_further ? plane(SPARE) : weighted(a);
            FOR_BLOCK(j, behind)
                first_order[j] = (row(a)[j] = edge(own, modes[j])) * plane(CHI)[j];
            if (!goes_further) continue;
            __syncthreads();
            FOR_BLOCK(j, behind) {
                cplx sum = {0, 0};
                for (int i = 0; i < behind; ++i)
                    add_product(sum, edge(modes[i], modes[j]), first_order[i]);
                weighted(a)[j] = first_order[j] + plane(CHI)[j] * sum;
            }
            __syncthreads();
        }
        __syncthreads();
        for (int a = 0, item = 0; a <= size; ++a)
            for (int b = -1; b <= a; ++b) {  // each sum goes to one warp
                if (item++ % (blockDim.x / WARP) != warp()) continue;
                // b = −1 stands for the loop of a, and any other b for the edge R_ab.
                const cplx *left = row(b < 0 ? a : b), *right = b < 0 ? plane(MU) : weighted(a);
                cplx sum = {0, 0};
                for (int j = lane(); j < behind; j += WARP) add_product(sum, left[j], right[j]);
                sum = warp_sum(sum);
                if (lane() == 0 && b < 0) scratch.loops[a] = sum;
                if (lane() == 0 && b >= 0) scratch.edges[a][b] = scratch.edges[b][a] = sum;
            }
        __syncthreads();
        if (threadIdx.x <= size) {  // ℓ_a, and its row of E
            const int a = threadIdx.x, own = modes[scratch.members[a]];
            cplx loop = a < size ? plane(LATER_LOOP)[scratch.members[a]] : plane(OWN_LOOP)[mode];
#pragma unroll 1
            for (int b = 0; b <= size; ++b) {
                const int j = scratch.members[b];
                if (b < size) loop = loop - scratch.edges[a][b] * plane(SENT_Y)[j];
                const cplx direct = a == b ? state.diagonal[own] : edge(own, modes[j]);
                scratch.edges[a][b] = scratch.edges[a][b] + direct;
            }
            scratch.loops[a] = scratch.loops[a] + loop;
        }
        __syncthreads();
    }

    // Tabulate the loop hafnian of each subset of the photons, and build the conditional from them.
    // The focus has `size` modes with `photons` photons, and a subset is a bit mask of those. Let w
    // stand for the a† of the mode at hand k, and δ = w − z_k. Photon i then has the loop
    // ℓᵢ + E_ik·δ, so the photons' loop hafnian is the polynomial
    //
    //     p(δ) = Σ_S δ^|S|·∏_{i ∈ S} E_ik·(the loop hafnian of the photons outside S)
    __device__ void set_conditional(int size, int photons) const {
        cplx* hafnians = table();
        const int* owners = scratch.owners;
        if (threadIdx.x == 0) hafnians[0] = {1, 0};
        __syncthreads();
#pragma unroll 1
        for (int photon = 0; photon < photons; ++photon) {
            // The new photon either takes its loop, or is paired with one member of the subset.
            // `rest & -rest` is the lowest bit of `rest`, and `__ffs(rest) - 1` is its position.
            FOR_BLOCK(subset, 1 << photon) {
                cplx sum = scratch.loops[owners[photon]] * hafnians[subset];
                for (int rest = subset; rest; rest &= rest - 1) {
                    const cplx link = scratch.edges[owners[photon]][owners[__ffs(rest) - 1]];
                    add_product(sum, link, hafnians[subset ^ (rest & -rest)]);
                }
                hafnians[(1 << photon) + subset] = sum;
            }
            __syncthreads();
        }
        const int all = (1 << photons) - 1;
#pragma unroll 1
        for (int power = warp(); power <= photons; power += blockDim.x / WARP) {
            cplx sum = {0, 0};
#pragma unroll 1
            for (int subset = lane(); subset <= all; subset += WARP) {
                if (__popc(subset) != power) continue;
                cplx term = hafnians[all ^ subset];
                for (int rest = subset; rest; rest &= rest - 1)
                    term = term * scratch.edges[size][owners[__ffs(rest) - 1]];
                sum = sum + term;
            }
            sum = warp_sum(sum);
            if (lane() == 0) scratch.conditional[COEFFICIENTS + power] = sum;
        }
        if (threadIdx.x == 0) {
            // The mean fields add (ℓ_k − g_k)·δ + R_kk·δ²/2 to the exponent B_kk·w²/2 + g_k·w, so w
            // has the coefficient ℓ_k − R_kk·z_k. If the focus holds all occupied modes, the step
            // is exact and needs no guard.
            const cplx own = state.diagonal[mode], centre = plane(OUTCOME)[mode];
            cplx self = scratch.edges[size][size], loop = scratch.loops[size];
            // The guard `restrain` changes `self` and `loop` in place. It limits |self|, and if the
            // two make z too unlikely an outcome, it moves `self` towards its value without mean
            // fields, and the Gaussian towards z. `own` and OWN_LOOP are the self-edge and the
            // loop without mean fields.
            if (size < behind)
                restrain(
                    self, loop, own, plane(OWN_LOOP)[mode], centre, state.widest_edges[mode],
                    rules.most_surprise);
            scratch.conditional[SELF_EDGE] = self, scratch.conditional[CENTRE] = centre;
            scratch.conditional[FIELD] = loop - (self - own) * centre;
            scratch.conditional[DEGREE] = {real(photons), 0};
        }
        __syncthreads();
    }

    // Draw the count of the mode at hand with this uniform number, store it and return it. The
    // first `rounds` passes of the loop only renew the messages. If the polynomial then cancels too
    // heavily, the step is done again with half the `room` for exact photons, which lowers the
    // polynomial's degree, and at last with none. `respond_all` then restores the responses that
    // `choose` has cleared. If even that fails, the count stays TOO_HARD, which is negative so that
    // the host can tell.
    __device__ int draw(int own_index, double uniform) const {
        int count = TOO_HARD, rounds = rules.rounds;
        for (int room = rules.focus; count == TOO_HARD && room >= 0;) {
            respond_all();
            if (rounds-- > 0) {
                send_outdated();
                continue;
            }
            int photons;
            const int size = choose(room, own_index, photons);
            integrate_out(size);
            set_conditional(size, photons);
            if (threadIdx.x == 0) {
                // `draw_count` returns the count at which the cumulative probability passes
                // `uniform`, or TOO_HARD. `plausible_count` replaces a count above the ceiling by
                // |z|², or by the ceiling if that is less.
                int drawn = draw_count(scratch.conditional, uniform, scratch.wide, scratch.stages);
                if (size < behind)
                    drawn = plausible_count(drawn, plane(OUTCOME)[mode], state.ceilings[mode]);
                counts[mode] = scratch.count = drawn;
            }
            __syncthreads();
            count = scratch.count, room = room ? room / 2 : -1;
        }
        return count;
    }

    // Take the mode's z out of every loop, and send its message in its place if it `joins`.
    // A mode joins the occupied ones if it has photons and is coupled to any other mode. It gets
    // the index `behind`, and first sums what it hears from the others.
    __device__ void finish(bool joins) const {
        const cplx z = plane(OUTCOME)[mode];
        FOR_BLOCK(j, behind)
            plane(LATER_LOOP)[j] = plane(LATER_LOOP)[j] - edge(mode, modes[j]) * z;
        if (joins && warp() == 0) {
            cplx heard = {0, 0}, echo = {0, 0};
#pragma unroll 1
            for (int j = lane(); j < behind; j += WARP) {
                const cplx link = edge(mode, modes[j]);
                add_product(heard, link, plane(SENT_Y)[j]);
                add_product(echo, link * link, plane(SENT_X)[j]);
            }
            heard = warp_sum(heard), echo = warp_sum(echo);
            if (lane() == 0) {
                plane(HEARD)[behind] = heard, plane(ECHO)[behind] = echo;
                plane(SENT_Y)[behind] = plane(SENT_X)[behind] = {0, 0};
                plane(LATER_LOOP)[behind] = plane(OWN_LOOP)[mode];
                // The others' messages still answer this mode's z, so Onsager's correction has z in
                // the place of y. The mode has sent nothing yet, so the change is its whole
                // message.
                respond(behind, plane(OWN_LOOP)[mode] - echo * z);
                scratch.outdated = 1, outdated()[0] = behind;
            }
        }
        __syncthreads();
        if (joins) send(behind);
    }
};

// Draw the counts of the modes from `first_mode` up to `end_mode`. A block takes one shot, and its
// threads share out the occupied modes. The next launch goes on from the shot's planes and lists.
extern "C" __global__ void cavity_steps(
    long long first_block, CavityMatrices state, CavityShots shots, CavityRules rules,
    int first_mode, int end_mode) {
    const long long shot = block_index(first_block), first = shot * state.modes;
    // Each shot has 2·modes + 1 entries in `lists`.
    int* lists = shots.lists + 2 * first + shot;
    CavityScratch& scratch = *(CavityScratch*)shared_memory;
    cplx* planes = shots.planes + shot * shots.planes_pitch;
    int occupied = lists[2 * state.modes];
    for (int mode = first_mode; mode < end_mode; ++mode) {
        // A mode without edges to any other ignores the occupied ones, and never joins them.
        const bool is_coupled = state.strengths[mode] > 0;
        const int behind = is_coupled ? occupied : 0;
        const CavityStep step{
            state, rules, scratch, planes, lists, shots.counts + first, mode, behind};
        if (threadIdx.x == 0) lists[occupied] = mode;
        const int count = step.draw(occupied, shots.uniforms[first + mode]);
        // Copy out the conditional if the caller has asked for it.
        const int entries = COEFFICIENTS + 1 + scratch.conditional[DEGREE].re;
        if (threadIdx.x < min(shots.reported, entries))
            shots.conditionals[(first + mode) * shots.reported + threadIdx.x] =
                widen(scratch.conditional[threadIdx.x]);
        // The messages that fell due in this step's last `respond_all` go out for the next step.
        // With no `rounds`, this is their only renewal.
        step.send_outdated();
        step.finish(count > 0 && is_coupled);
        occupied += count > 0 && is_coupled;
    }
    if (threadIdx.x == 0) lists[2 * state.modes] = occupied;
}
