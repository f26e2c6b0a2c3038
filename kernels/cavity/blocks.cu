// The kernels of the cavity method by blocks. `Panel` in `_backends/tasks/cavity_blocks.py` says
// what each does, and defines the words and the arrays. `_backends/cpu/cavity_block_steps.py` does
// the same on the host. A *block* is here a block of modes. Unless a kernel says otherwise, a
// thread block is one warp, and takes one shot.
//
// The state is exp(a†·B·a†/2 + γ·a†)|0⟩ with a random γ. Its amplitudes are loop hafnians, with the
// "edges" B between the photons and a "loop" for each. A shot first draws a heterodyne outcome z
// for every mode, and then replaces those by photon counts, block by block. A "panel" is the shots
// that share the matrix products between these kernels, and each shot has a row in its arrays.
//
// An outcome replaces its mode's a† by the number z, and so adds B·z to the other loops. Drawing a
// count then needs only the loop hafnian of the earlier photons, and most of those are treated as
// mean fields. To first order, a counted mode adds B·y to the other loops, where it had added B·z.
// docs/cavity.md derives the formulas, which use these words:
//   background  The modes before the block. A kernel's `first` is their number.
//   focus       Up to BLOCK_FOCUS = 4 photons of the background, which are treated exactly.
//   field       A mode's loop G, with what the other modes add to it.
//   self-edge   The edge between two photons of one mode, likewise.
//   answer      To find a mode's response (μ, χ) to its field G and its self-edge (fields.cuh).
//               μ and χ are the first two derivatives by G of the log of its count's amplitude.
//               A capped copy of them is its "message" (y, x), by which it acts on the others.
//   ȳ           The y that the other modes have already responded to.
//   echo        Λ = Σⱼ B_kj²·xⱼ, which the others add to the self-edge B_kk of mode k.
//   R           The edges R_ab = Σⱼ B_aj·xⱼ·B_jb that the background adds between other modes.
//   change      c = y − z, since a drawn mode has put its y in the place of its z.
//   lead        The change that is expected of a mode that is not drawn yet (`finish_outcomes`).
//   table       A shared matrix in half precision, as halves.cuh lays it out.
// An `unsigned` holds a complex number in half precision, which `packed` and `unpacked` convert.
//
// `Response(field, self_edge, photons)` computes μ and χ, and its `size` is |χ|. They diverge near
// a zero of the amplitude, which is a "resonance". `capped_chi(κ)` scales χ down so that a
// resonance counts for at most 1/κ, and `capped_mu(κ)` scales μ by the root of the same factor.
//
// `real` and `cplx` are in single precision here. `cdouble` is a complex double, to which `widen`
// converts and from which `narrow` does. `squared` is |z|², `magnitude` is |Re z| + |Im z|, and
// `add_product(s, a, b)` adds a·b to s. A `Four` has four neighbouring entries in its array `at`,
// which `read_four` and `write_four` move together.
//
// A grid may be split over several launches, and `first_block` is where this launch begins in it.
// `block_index` and `thread_index` count through the whole grid. `lane()` is a thread's place among
// the 32 (WARP) of its warp, and `warp_sum` and `warp_max` give their result to every lane.
#undef REAL
#define REAL float  // whatever the job's precision is
#include "common/common.cuh"
#include "cavity/conditional.cuh"
#include "cavity/fields.cuh"
#include "cavity/halves.cuh"

constexpr int CHANGES = BLOCK_FOCUS;  // the row of `weighted` and `couplings` after the focus's
// The host provides so many bytes for each `BlockFocus` and for each `BlockScratch`.
constexpr int BLOCK_FOCUS_BYTES = 256, BLOCK_SCRATCH_BYTES = 4736;

// The state, as `CavityState` in `_backends/tasks/cavity.py` has it. For each mode, `diagonal` has
// B_kk, and `strengths` has ν = Σ|B|² over its edges to the others. It is "coupled" if ν > 0. A
// resonance of its response is capped at 1/`stiffness`. The stiffness is about ν or less, so a mode
// that acts more strongly on the others gets a lower cap. `widest_edges` and `ceilings` limit the
// self-edge and the count that mean fields may give it. `block` is 8, 16 or 32.
struct BlockModes {
    const cplx* pairing;    // B, as modes × modes, with zeros on its diagonal
    const unsigned* edges;  // the same as a table
    const cplx* diagonal;
    const real* strengths;
    const real* stiffness;
    const real* widest_edges;
    const int* ceilings;
    int modes, block;
    int pitch;  // the entries in a row of a table or of a panel's array, which are padded
};

// A shot's exact photons. A mode with several shares its y and ȳ out among them, so that a sum over
// the photons counts each mode's message once. `members` has each photon's mode. A place without a
// photon has the mode −1, the loop 1 and no edges, so that it leaves a loop hafnian as it is.
struct alignas(16) BlockFocus {
    cplx y[BLOCK_FOCUS], answered[BLOCK_FOCUS], loops[BLOCK_FOCUS], edges[BLOCK_FOCUS][BLOCK_FOCUS];
    int members[BLOCK_FOCUS];
    int size, left_out;  // the number of these photons, and of the others in coupled modes
};
static_assert(sizeof(BlockFocus) == BLOCK_FOCUS_BYTES, "the launcher provides so many");

// A panel's arrays. Those from `z` to `answered` are rows × pitch, with an entry for each mode. The
// "rough" ones are copies in half precision, `fields` has G, and `answered` has ȳ. `weighted` is
// rows × (BLOCK_FOCUS + 1) × pitch. It has B_wj·xⱼ for each photon w of the focus, and then the
// changes. `focus` has one entry for each row.
struct BlockShots {
    const int* rows;  // those that hold a shot
    cplx* z;
    cplx* start;  // γ + B·z, which is each mode's field before any is measured
    unsigned* rough_z;
    unsigned* rough_start;
    int* photons;
    unsigned* fields;
    unsigned* echoes;
    unsigned* x;
    unsigned* answered;
    unsigned* weighted;
    BlockFocus* focus;
};

__device__ inline const cplx* pairing_row(const BlockModes& state, int mode) {
    return state.pairing + (long long)mode * state.modes;
}
// Return where a row of the panel begins in an array with an entry for each mode.
__device__ inline long long row_start(const BlockModes& state, int row) {
    return (long long)row * state.pitch;
}
__device__ inline unsigned* weighted_row(
    const BlockModes& state, const BlockShots& shots, int row, int which) {
    return shots.weighted + row_start(state, row * (BLOCK_FOCUS + 1) + which);
}

// Make a table from a matrix, or from the squares of its entries, which the echoes need. A thread
// takes one of the `count` entries, which the source has at row·row_step + column·column_step.
// The table has `columns` columns. Exchanging the two steps transposes the source.
//
// `put_in_table` stores each row as two, of `pitch` entries each, so that tensor cores can form a
// complex product from real ones. It multiplies the entries by TABLE_SCALE, a power of two that
// keeps small ones within a half's range.
extern "C" __global__ void fill_table(
    long long first_block, long long count, const cplx* source, int columns, long long row_step,
    long long column_step, int is_squared, unsigned* table, int pitch) {
    const long long at = thread_index(first_block), row = at / columns, column = at % columns;
    if (at >= count) return;
    const cplx entry = source[row * row_step + column * column_step];
    put_in_table(table, row, column, pitch, is_squared ? entry * entry : entry);
}

// The next three kernels heterodyne all modes, with matrix products between them. They follow
// `HeterodyneLaw.outcomes` in `_states/heterodyne.py`. An outcome is the vacuum's noise, stretched
// along the squeezed inputs, plus a mean that is linear in γ. The part of that mean beyond conj γ
// lies in the inputs, and is called their "shift".

// Turn each shot's uniform numbers into the vacuum's noise and into ξ, which begins with a 1.
// ξ has the `rank` standard normal numbers on which γ depends, and `xi` is rows × (1 + rank). Its
// leading 1 lets a matrix product add the mean of γ. `uniforms` is shots × normals, and
// `normal_pair` turns each two of them into two standard normal numbers. The first `modes` pairs
// become the noise, which has a mean squared size of 1 and goes into `z`. The others become ξ.
extern "C" __global__ void draw_noise(
    long long first_block, const int* rows, const double* uniforms, int normals, int modes,
    int pitch, int rank, cplx* z, cplx* xi) {
    const long long shot = block_index(first_block), row = rows[shot];
    const cdouble* pairs = (const cdouble*)(uniforms + shot * normals);
    cplx* own = xi + row * (rank + 1);
    if (lane() == 0) own[0] = {1, 0};
    for (int at = lane(); at < normals / 2; at += WARP) {
        const cdouble pair = normal_pair(pairs[at]);
        const int axis = 2 * (at - modes);
        if (axis < 0) z[row * pitch + at] = narrow(pair * sqrt(0.5));
        if (axis >= 0) own[axis + 1] = {real(pair.re), 0};
        if (axis >= 0 && axis + 1 < rank) own[axis + 2] = {real(pair.im), 0};
    }
}

// Each shot has Uᵀ·noise in `seen`, and ξ's shift s of the inputs in `shifted`. Replace these by
// the two vectors that U takes to what squeezing adds to conj z, and to B·z with B's diagonal. With
// the stretch t of Uᵀ·noise, they are conj(s + t), and λ·Uᵀ·z = λ·(Uᵀ·noise + t) + conj s.
// The last term is λ times the mean of Uᵀ·z. For an input with the loop c = Uᴴ·γ, that mean is
// Re c/(1 − λ) − i·Im c/(1 + λ), and s is the mean less conj c.
//
// Here B = U·diag(λ)·Uᵀ, where the columns of U are the squeezed inputs and `values` has λ. `seen`
// and `shifted` are rows × inputs. The two parts of an input's entry in `stretches` are the ratios
// of its quadratures' widths to the vacuum's, less 1.
extern "C" __global__ void squeeze_inputs(
    long long first_block, const int* rows, int inputs, const real* values, const cplx* stretches,
    cplx* seen, cplx* shifted) {
    const long long first = (long long)rows[block_index(first_block)] * inputs;
    for (int input = lane(); input < inputs; input += WARP) {
        const cplx noise = seen[first + input], shift = shifted[first + input];
        const cplx stretch = {noise.re * stretches[input].re, noise.im * stretches[input].im};
        seen[first + input] = conjugate(shift + stretch);
        shifted[first + input] = (noise + stretch) * values[input] + conjugate(shift);
    }
}

// Finish z, which holds the noise, and `start`, which holds γ. `to_z` and `to_start` are U times
// the two vectors above. Each mode's change begins as its lead.
// The results are z = noise + conj(γ + to_z) and start = γ + B·z, without B's diagonal.
//
// A coherent mode with the field G has y = count/G, whose mean is conj G. So drawing a mode is
// expected to change it by about conj start − z, and before that its change is 0. The lead is the
// mean of those two over the steps of its block. The background responds only linearly during a
// block, and the leads put it near the middle of the range that it has to cover.
extern "C" __global__ void finish_outcomes(
    long long first_block, BlockModes state, BlockShots shots, const cplx* to_z,
    const cplx* to_start) {
    const int row = shots.rows[block_index(first_block)];
    for (int mode = lane(); mode < state.modes; mode += WARP) {
        const long long at = row_start(state, row) + mode;
        const cplx gamma = shots.start[at], z = shots.z[at] + conjugate(gamma + to_z[at]);
        const cplx start = gamma + to_start[at] - state.diagonal[mode] * z;
        shots.z[at] = z, shots.rough_z[at] = packed(z);
        shots.start[at] = start, shots.rough_start[at] = packed(start);
        // This is the share of the block's steps that come after the mode's own.
        const real steps_left = 1 - (mode % state.block + 0.5f) / state.block;
        const cplx lead = (conjugate(start) - z) * steps_left;
        weighted_row(state, shots, row, CHANGES)[mode] = packed(lead);
    }
}

// Share the background among the warp, four modes to a lane. It consists of whole blocks, so its
// size is a multiple of 8, and no `Four` reaches beyond it.
#define FOR_BACKGROUND(j) _Pragma("unroll 1") for (int j = 4 * lane(); j < first; j += 4 * WARP)

// What four modes of the background need in order to answer.
// They are the modes from j on, and `at` is the index of the shot's mode j in the panel's arrays.
struct FourModes {
    Four<unsigned> fields, echoes, z;
    Four<int> photons;
    Four<cplx> diagonal;
    Four<real> stiffness;

    __device__ FourModes(const BlockModes& state, const BlockShots& shots, long long at, int j)
        : fields(read_four(shots.fields + at)), echoes(read_four(shots.echoes + at)),
          z(read_four(shots.rough_z + at)), photons(read_four(shots.photons + at)),
          diagonal(read_four(state.diagonal + j)), stiffness(read_four(state.stiffness + j)) {}

    __device__ Response response(int i) const {
        return {unpacked(fields.at[i]), diagonal.at[i] + unpacked(echoes.at[i]), photons.at[i]};
    }
    // Return the stiffness for a message, which is capped MESSAGE_CAP times sooner than a response.
    __device__ real cap(int i) const { return real(MESSAGE_CAP) * stiffness.at[i]; }
};

// Let the background answer, and begin to compute its fields G = start + B·c − Λ·ȳ afresh. This
// writes the new changes c, sets each field to start − Λ·ȳ, and then sets ȳ to the new y. The host
// adds B·c by a matrix product. If that product `has_diagonal`, it includes B_jj·cⱼ, which does not
// belong in G and is taken off here in advance. That is so if the host multiplies by B's two thin
// factors, which is cheaper for few inputs.
//
// The others' changes include their response to the mode's own ȳ, which comes back to it as Λ·ȳ.
// Its self-edge stands for that already, so it is taken out of G (Onsager's correction).
extern "C" __global__ void answer_and_restart(
    long long first_block, BlockModes state, BlockShots shots, int first, int has_diagonal) {
    const int row = shots.rows[block_index(first_block)];
    FOR_BACKGROUND(j) {
        const long long at = row_start(state, row) + j;
        const FourModes own(state, shots, at, j);
        Four<unsigned> fields = read_four(shots.rough_start + at), changes;
        Four<unsigned> answered = read_four(shots.answered + at);
#pragma unroll
        for (int i = 0; i < 4; ++i) {
            const cplx y = own.response(i).capped_mu(own.cap(i));
            const cplx change = y - unpacked(own.z.at[i]);
            const cplx echo = unpacked(own.echoes.at[i]) * unpacked(answered.at[i]);
            const cplx field = unpacked(fields.at[i]) - echo;
            fields.at[i] = packed(has_diagonal ? field - own.diagonal.at[i] * change : field);
            changes.at[i] = packed(change), answered.at[i] = packed(y);
        }
        write_four(shots.fields + at, fields), write_four(shots.answered + at, answered);
        write_four(weighted_row(state, shots, row, CHANGES) + j, changes);
    }
}

// The best claims to the focus that one lane has seen, in falling order. A later mode wins a tie.
struct BestClaims {
    real claims[BLOCK_FOCUS] = {};
    int modes[BLOCK_FOCUS] = {-1, -1, -1, -1};

    // Insert a claim in its place. Each one that it displaces moves down, and the last drops out.
    __device__ void offer(real claim, int mode) {
        if (!(claim >= claims[BLOCK_FOCUS - 1])) return;
#pragma unroll
        for (int rank = 0; rank < BLOCK_FOCUS; ++rank) {
            const real other_claim = claims[rank];
            const int other_mode = modes[rank];
            if (claim >= other_claim)
                claims[rank] = claim, modes[rank] = mode, claim = other_claim, mode = other_mode;
        }
    }

    // Remove the best claim of the whole warp, and return its mode, or −1 if none is left.
    __device__ int take() {
        const real top = warp_max(claims[0]);
        const int mode = warp_max(claims[0] == top ? modes[0] : -1);
        if (modes[0] != mode) return mode;
#pragma unroll
        for (int rank = 1; rank < BLOCK_FOCUS; ++rank)
            claims[rank - 1] = claims[rank], modes[rank - 1] = modes[rank];
        claims[BLOCK_FOCUS - 1] = 0, modes[BLOCK_FOCUS - 1] = -1;
        return mode;
    }
};

// Let the background answer, write its changes and x, and choose the focus. A coupled mode with one
// to four photons has the claim ν·|χ|. That is the size of all that it adds to the others'
// self-edges, and mean fields treat it badly where that is large. The tiny LEAST_SCORE keeps a
// claim above 0. Of the four modes with the best claims, the focus takes each in turn whose photons
// still fit. It lists a mode once for each of its photons.
extern "C" __global__ void answer_and_choose(
    long long first_block, BlockModes state, BlockShots shots, int first) {
    const int row = shots.rows[block_index(first_block)];
    BestClaims best;
    int coupled = 0;
    FOR_BACKGROUND(j) {
        const long long at = row_start(state, row) + j;
        const FourModes own(state, shots, at, j);
        const Four<real> strengths = read_four(state.strengths + j);
        Four<unsigned> changes, x;
#pragma unroll
        for (int i = 0; i < 4; ++i) {
            const Response found = own.response(i);
            changes.at[i] = packed(found.capped_mu(own.cap(i)) - unpacked(own.z.at[i]));
            x.at[i] = packed(found.capped_chi(own.cap(i)));
            const int photons = strengths.at[i] > 0 ? own.photons.at[i] : 0;
            if (0 < photons && photons <= BLOCK_FOCUS)
                best.offer(found.size * strengths.at[i] + real(LEAST_SCORE), j + i);
            coupled += photons;
        }
        write_four(weighted_row(state, shots, row, CHANGES) + j, changes);
        write_four(shots.x + at, x);
    }
    int taken = 0, member = -1;  // each of the first lanes finds the mode of one photon
    for (int turn = 0; turn < BLOCK_FOCUS; ++turn) {
        const int mode = best.take();
        const int photons = mode < 0 ? 0 : shots.photons[row_start(state, row) + mode];
        if (taken + photons > BLOCK_FOCUS) continue;
        if (taken <= lane() && lane() < taken + photons) member = mode;
        taken += photons;
    }
    coupled = warp_sum(coupled);
    BlockFocus& focus = shots.focus[row];
    if (lane() < BLOCK_FOCUS) focus.members[lane()] = member;
    if (lane() == 0) focus.size = taken, focus.left_out = coupled - taken;
}

// Take the focus out of the background, fill its rows B_wj·xⱼ of `weighted`, and find its edges
// B + R and its loops ℓ. For w and w′ in the focus and j in the background, these are
//
//     R_ww′ = Σⱼ B_wj·xⱼ·B_jw′        ℓ_w = start_w + Σⱼ B_wj·cⱼ − Σ R_ww′·ȳ_w′
//
// The last sum takes out the background's response to the focus's messages, since the edges R stand
// for it.
extern "C" __global__ void weigh_focus(
    long long first_block, BlockModes state, BlockShots shots, int first) {
    const int row = shots.rows[block_index(first_block)];
    const long long base = row_start(state, row);
    BlockFocus& focus = shots.focus[row];
    unsigned* changes = weighted_row(state, shots, row, CHANGES);
    // Each of the first lanes saves one photon's share of its mode's y = c + z and of its ȳ.
    const int member = lane() < BLOCK_FOCUS ? focus.members[lane()] : -1;
    if (member >= 0) {
        const real share = real(1) / shots.photons[base + member];
        const cplx y = unpacked(changes[member]) + unpacked(shots.rough_z[base + member]);
        focus.y[lane()] = y * share;
        focus.answered[lane()] = unpacked(shots.answered[base + member]) * share;
    }
    __syncwarp();
    // A mode of the focus sends no message, so y = x = 0 and its change is −z. The lane of its
    // first photon writes that.
    if (member >= 0 && (lane() == 0 || focus.members[lane() - 1] != member)) {
        changes[member] = packed(unpacked(shots.rough_z[base + member]) * real(-1));
        shots.x[base + member] = 0;
    }
    __syncwarp();

    // `heard` gathers Σⱼ B_wj·cⱼ, and `indirect` the lower half of R.
    const Four<int> members = read_four(focus.members);
    cplx heard[BLOCK_FOCUS] = {}, indirect[BLOCK_FOCUS][BLOCK_FOCUS] = {};
    FOR_BACKGROUND(j) {
        const Four<unsigned> x = read_four(shots.x + base + j), c = read_four(changes + j);
        Four<unsigned> entries[BLOCK_FOCUS] = {};  // the table's, and then the results
#pragma unroll
        for (int w = 0; w < BLOCK_FOCUS; ++w)
            if (members.at[w] >= 0)
                entries[w] = read_four(state.edges + row_start(state, 2 * members.at[w]) + j);
#pragma unroll
        for (int i = 0; i < 4; ++i) {
            cplx links[BLOCK_FOCUS];
#pragma unroll
            for (int w = 0; w < BLOCK_FOCUS; ++w) {
                // The first of a mode's two stored rows has conj B_wj, times TABLE_SCALE.
                links[w] = conjugate(unpacked(entries[w].at[i])) * (1 / TABLE_SCALE);
                const cplx weighted = links[w] * unpacked(x.at[i]);
                entries[w].at[i] = packed(weighted);
                add_product(heard[w], links[w], unpacked(c.at[i]));
#pragma unroll
                for (int other = 0; other <= w; ++other)
                    add_product(indirect[w][other], weighted, links[other]);
            }
        }
#pragma unroll
        for (int w = 0; w < BLOCK_FOCUS; ++w)
            write_four(weighted_row(state, shots, row, w) + j, entries[w]);
    }
#pragma unroll
    for (int w = 0; w < BLOCK_FOCUS; ++w) {
        const cplx loop = warp_sum(heard[w]);
        if (lane() == 0) focus.loops[w] = loop;
#pragma unroll
        for (int other = 0; other <= w; ++other) {
            const cplx edge = warp_sum(indirect[w][other]);
            if (lane() == 0) focus.edges[w][other] = focus.edges[other][w] = edge;
        }
    }
    __syncwarp();
    // Each of the first lanes finishes one photon's loop, and adds B to its row of the edges.
    if (lane() >= BLOCK_FOCUS) return;
    cplx loop = member < 0 ? cplx{1, 0} : shots.start[base + member] + focus.loops[lane()];
    for (int other = 0; member >= 0 && other < focus.size; ++other) {
        const int mode = focus.members[other];
        cplx& edge = focus.edges[lane()][other];
        loop = loop - edge * focus.answered[other];
        edge = edge + (mode == member ? state.diagonal[mode] : pairing_row(state, mode)[member]);
    }
    focus.loops[lane()] = loop;
}

// Fill the table of B_aj·B_bj, for the modes b ≤ a of the block and j of the background. Its
// product with a shot's x is then R_ab. The pair has the row a·(a + 1)/2 + b. The grid has a thread
// block for each a and b, whose threads share out that row. Those with b > a, or beyond the last
// mode, do nothing.
extern "C" __global__ void fill_pair_table(
    long long first_block, BlockModes state, int first, unsigned* pair_table) {
    const int a = block_index(first_block) / state.block;
    const int b = block_index(first_block) % state.block;
    if (b > a || first + a >= state.modes) return;
    const cplx *left = pairing_row(state, first + a), *right = pairing_row(state, first + b);
    for (int j = threadIdx.x; j < first; j += blockDim.x)
        put_in_table(pair_table, a * (a + 1) / 2 + b, j, state.pitch, left[j] * right[j]);
}

// A polynomial in δ = w − z with N coefficients, the constant first. Here w stands for the a† of
// the mode that is being drawn, and z is its heterodyne outcome.
template <int N> struct Polynomial {
    cplx c[N];
};
template <int N, int M>
__device__ inline Polynomial<N + M - 1> operator*(Polynomial<N> a, Polynomial<M> b) {
    Polynomial<N + M - 1> result = {};
#pragma unroll
    for (int at = 0; at < N * M; ++at)
        add_product(result.c[at / M + at % M], a.c[at / M], b.c[at % M]);
    return result;
}
template <int N, int M>
__device__ inline Polynomial<N> operator+(Polynomial<N> a, Polynomial<M> b) {
    static_assert(M <= N, "the longer one comes first");
#pragma unroll
    for (int power = 0; power < M; ++power) a.c[power] = a.c[power] + b.c[power];
    return a;
}

// Return the z of that lane. The whole warp must call this.
__device__ inline cplx from_lane(cplx z, int lane) {
    return {__shfl_sync(ALL_LANES, z.re, lane), __shfl_sync(ALL_LANES, z.im, lane)};
}

// A warp keeps this in shared memory.
// `wide` is a conditional, the state of the mode that is being drawn, in double precision and in
// the layout of conditional.cuh. That state is p(w − z)·exp(E·w²/2 + ℓ·w)|0⟩, where the polynomial
// p is the focus's loop hafnian. The array has E, ℓ, z and the degree of p at the indices
// SELF_EDGE, FIELD, CENTRE and DEGREE, and p's coefficients from COEFFICIENTS on. `find_count`
// returns the count at which the state's cumulative probability passes a uniform number, and
// `stages` is its scratch. `responses` has the lower half of R within the block, row by row.
struct BlockScratch {
    cdouble wide[COEFFICIENTS + BLOCK_FOCUS + 1], stages[BLOCK_FOCUS + 2];
    BlockFocus focus;
    cplx responses[WARP * (WARP + 1) / 2];

    // Return R between two modes of the block.
    __device__ cplx response(int a, int b) const {
        return responses[max(a, b) * (max(a, b) + 1) / 2 + min(a, b)];
    }
};
static_assert(sizeof(BlockScratch) <= BLOCK_SCRATCH_BYTES, "the launcher provides only so many");

// Return the loop hafnian of the four photons, given each one's loop as a polynomial.
// It has ten terms, one for each way to pair some of the photons and give the others their loops.
// The first line has the four that pair only 0 with 1, or 2 with 3. The second has the four with
// one other pair, and the third has the two with two other pairs.
__device__ inline Polynomial<5> loop_hafnian(const BlockFocus& focus, const Polynomial<2>* l) {
    const auto e = [&](int a, int b) { return Polynomial<1>{focus.edges[a][b]}; };
    return (l[0] * l[1] + e(0, 1)) * (l[2] * l[3] + e(2, 3))
           + l[1] * (l[3] * e(0, 2) + l[2] * e(0, 3)) + l[0] * (l[3] * e(1, 2) + l[2] * e(1, 3))
           + e(0, 2) * e(1, 3) + e(0, 3) * e(1, 2);
}

// Draw from `scratch.wide` in double precision. One thread runs this. The result is the count, or
// the negative TOO_HARD if none was found.
//
// If the polynomial vanishes, or its terms cancel beyond even this precision, the step falls back
// on p = 1 and draws from the Gaussian alone. An overflow gets no such fallback, and is passed on
// as TOO_HARD. The five coefficients are added up only to see whether all are finite.
__device__ inline int draw_precisely(BlockScratch& scratch, double uniform) {
    cdouble* p = scratch.wide + COEFFICIENTS;
    for (;;) {
        const int count = find_count(scratch.wide, uniform, scratch.stages);
        if (count != TOO_HARD || scratch.wide[DEGREE].re == 0) return count;
        if (!isfinite(magnitude(p[0] + p[1] + p[2] + p[3] + p[4]))) return count;
        scratch.wide[DEGREE] = {0, 0}, p[0] = {1, 0};
    }
}

// The random numbers and the results. `counts` is the batch's shots × modes, and `conditionals` is
// shots × modes × reported, for the audit that estimates the method's error.
struct BlockResults {
    const int* places;  // for each of `rows`: its index in the batch
    const double* uniforms;  // likewise, with a number for each mode
    int* counts;
    cdouble* conditionals;
    int reported;  // the entries of each conditional that are asked for
};

// Draw the block's counts, with a lane for each of its modes. With the edges E = B + R, each
// earlier mode a of the block adds E_ka·(μ_a − y_a) to the loop of mode k, and E_ka²·χ_a to its
// self-edge. Once k is drawn, it adds E_ak·(y_k − z_k) to every other loop.
// So a's message y_a is in k's loop already, and μ_a − y_a replaces it by a's present response.
//
// Matrix products have summed the background. `couplings` is rows × (BLOCK_FOCUS + 1) × block, with
// R between each photon of the focus and each mode a, and then Σⱼ B_aj·cⱼ. `responses` is
// rows × pairs, with R within the block. `most_surprise` is a limit for the guard `restrain` below.
// The kernel also makes the block a part of the background, and writes `news`, which is
// rows × 2 × block.
//
// A lane keeps its mode's loop in `field`, its self-edge in `edge`, and the y that it has put into
// the other loops in `sent`. `to_focus` has its edges E to the focus, and `from_focus` is what the
// focus's messages add to its field. That is kept apart, since it enters the mode's response but
// not its draw, where the focus is exact. All lanes have the same `loops`, those of the focus.
extern "C" __global__ void draw_block(
    long long first_block, BlockModes state, BlockShots shots, BlockResults results, int first,
    real most_surprise, const cplx* couplings, const cplx* responses, unsigned* news) {
    const long long shot = block_index(first_block), row = shots.rows[shot];
    const long long base = row_start(state, row) + first;
    const int size = min(state.block, state.modes - first);
    const int pairs = state.block * (state.block + 1) / 2;
    const bool has_mode = lane() < size;
    const int a = has_mode ? lane() : 0;  // a lane without a mode reads the first, and adds nothing
    const unsigned* leads = weighted_row(state, shots, row, CHANGES) + first;
    BlockScratch& scratch = *(BlockScratch*)shared_memory;
    BlockFocus& focus = scratch.focus;
    copy_words(focus, shots.focus[row]);  // the lanes copy the struct together
    for (int pair = lane(); pair < pairs; pair += WARP)
        scratch.responses[pair] = responses[row * pairs + pair];
    __syncwarp();

    // The background has responded to the focus's ȳ and to the block's leads. Both responses are
    // taken out of the loops, since the edges R stand for them.
    const cplx* own_couplings = couplings + row * (BLOCK_FOCUS + 1) * state.block + a;
    cplx field = shots.start[base + a] + own_couplings[CHANGES * state.block], sent = {0, 0};
    cplx edge = state.diagonal[first + a] + scratch.response(a, a), from_focus = {0, 0};
    for (int b = 0; b < size; ++b) field = field - scratch.response(a, b) * unpacked(leads[b]);
    cplx to_focus[BLOCK_FOCUS] = {};
    Polynomial<2> loops[BLOCK_FOCUS];
#pragma unroll
    for (int w = 0; w < BLOCK_FOCUS; ++w) {
        loops[w].c[0] = focus.loops[w];
        if (w >= focus.size) continue;
        const cplx indirect = has_mode ? own_couplings[w * state.block] : cplx{0, 0};
        to_focus[w] = pairing_row(state, focus.members[w])[first + a] + indirect;
        field = field - indirect * focus.answered[w];
        loops[w].c[0] = loops[w].c[0] - warp_sum(indirect * unpacked(leads[a]));
        add_product(from_focus, to_focus[w], focus.y[w]);
    }

    int photons = 0, left_out = focus.left_out;
    for (int k = 0; k < size; ++k) {
        const int mode = first + k;
        const cplx z = shots.z[base + k], own = state.diagonal[mode];
        // `link` is the edge E between mode k and this lane's mode.
        const cplx link = pairing_row(state, mode)[first + a] + scratch.response(k, a);
        // A lane whose mode is empty or not yet drawn has μ = χ = y = 0.
        const Response earlier(field + from_focus, edge, photons);
        // With this cap, a resonance of one earlier mode adds at most about 1/LINK_CAP to the size
        // of the self-edge.
        const real link_cap = real(LINK_CAP) * squared(link);
        cplx self = from_lane(edge, k) + warp_sum(link * link * earlier.capped_chi(link_cap));
        cplx loop = from_lane(field, k) + warp_sum(link * (earlier.capped_mu(link_cap) - sent));
        // The step is "rough" if any photon that may matter to it is outside the focus. Only then
        // does it need the guards. The first is `restrain`, which changes `self` and `loop` in
        // place. It limits the size of the self-edge, and pulls the Gaussian towards z if the log
        // of its heterodyne density there is more than `most_surprise` below the peak. It needs
        // `own` and `start`, the values without mean fields.
        const bool is_coupled = state.strengths[mode] > 0, is_rough = is_coupled && left_out > 0;
        const cplx start = shots.start[base + k];
        if (is_rough) restrain(self, loop, own, start, z, state.widest_edges[mode], most_surprise);
        // The mean fields are an expansion in δ = w − z, and add (self − own)·δ²/2 to the exponent.
        // This turns the loop into the coefficient of w.
        loop = loop - (self - own) * z;

        // All lanes draw the same count in their registers. One settles any doubt.
        // A photon of the focus has the loop ℓ + E·δ, where E is its edge to mode k. `find_count`
        // returns a negative number if single precision cannot decide, or if p cancels. Its second
        // template argument fixes the degree of p when it is compiled.
#pragma unroll
        for (int w = 0; w < BLOCK_FOCUS; ++w) loops[w].c[1] = from_lane(to_focus[w], k);
        const Polynomial<5> p = loop_hafnian(focus, loops);
        cplx conditional[COEFFICIENTS + BLOCK_FOCUS + 1], stages[BLOCK_FOCUS + 2];
        conditional[SELF_EDGE] = self, conditional[FIELD] = loop, conditional[CENTRE] = z;
        conditional[DEGREE] = {real(focus.size), 0};
#pragma unroll
        for (int power = 0; power <= BLOCK_FOCUS; ++power)
            conditional[COEFFICIENTS + power] = p.c[power];
        const double uniform = results.uniforms[shot * state.modes + mode];
        int count = find_count<real, BLOCK_FOCUS>(conditional, uniform, stages);
        if (count < 0 || results.reported) {
            if (lane() == 0) {
#pragma unroll
                for (int at = 0; at <= COEFFICIENTS + BLOCK_FOCUS; ++at)
                    scratch.wide[at] = widen(conditional[at]);
                if (count < 0) count = draw_precisely(scratch, uniform);
                const long long step = (long long)results.places[shot] * state.modes + mode;
                for (int at = 0; at < results.reported; ++at)
                    results.conditionals[step * results.reported + at] = scratch.wide[at];
            }
            count = __shfl_sync(ALL_LANES, count, 0);
        }
        // The exact distribution all but never exceeds the ceiling. So the second guard replaces a
        // larger count by the outcome's intensity |z|², or by the ceiling if that is less.
        if (is_rough) count = plausible_count(count, z, state.ceilings[mode]);
        if (is_coupled) left_out += count;

        // The mode's message takes the place of its z in all other loops.
        const Response drawn(loop + from_lane(from_focus, k), self, count);
        const cplx y = drawn.capped_mu(real(MESSAGE_CAP) * state.stiffness[mode]);
        add_product(field, link, y - z);
#pragma unroll
        for (int w = 0; w < BLOCK_FOCUS; ++w) add_product(loops[w].c[0], loops[w].c[1], y - z);
        if (lane() == k) field = loop, edge = self, sent = y, photons = count;
    }
    if (!has_mode) return;

    // Each mode answers once more, now that the whole block has been drawn.
    const Response last(field + from_focus, edge, photons);
    const cplx y = last.capped_mu(real(MESSAGE_CAP) * state.stiffness[first + a]);
    results.counts[(long long)results.places[shot] * state.modes + first + a] = photons;
    shots.photons[base + a] = photons, shots.answered[base + a] = packed(y);
    shots.fields[base + a] = packed(field + from_focus);
    shots.echoes[base + a] = packed(edge - state.diagonal[first + a]);
    // The last block has no one to tell. Every other block is full, so `size` is the block's.
    if (first + size == state.modes) return;
    // The news are what the background has not heard yet: how this block's changes differ from
    // their leads, and then the leads of the next block. If that block is not full, the rest is
    // read from the row's padding, whose modes have no edges.
    news[2 * row * size + a] = packed(y - shots.z[base + a] - unpacked(leads[a]));
    news[(2 * row + 1) * size + a] = leads[size + a];
}
