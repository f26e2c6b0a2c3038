// The method `mps`: make the tensors of a matrix product state, and draw photon counts from them.
//
// Each mode is a "site" with a tensor T[α; i, β]. Its rows α are the Fock states of the bond on its
// left. Its columns combine a photon number i of the mode, called a level, with a state β of the
// bond on its right. The state is pure and undisplaced, so its photons come in pairs, and an entry
// vanishes if its row and its column differ in parity. So the tensor is held as an even and an odd
// "sector", each column by column.
//
// A "shot" is one sample. A "bond" joins neighbouring sites, and its Fock states are those of some
// auxiliary modes. The parity of a state or a column is that of its number of photons.
//
// A shot carries a vector v from site to site, and has a random displacement δ in each mode, whose
// operator is D(δ). At a site, cuBLAS finds θ = v·T for a "panel" of shots at once. Its part θᵢ at
// level i is a vector over the states β. The count s then has the weight ‖Σᵢ ⟨s|D(δ)|i⟩·θᵢ‖², and
// that sum, normalised, is the next v. The later sites need not be summed over, since without
// truncation the states β stand for orthonormal states of all later modes. So ‖θ‖² is 1, less what
// truncation removes.
//
// `_backends/tasks/mps.py` describes the tables, and `_backends/cpu/mps.py` does the same on the
// host.
//
// The constants in capitals that are not declared here are those of `_backends/tasks/mps.py`.
//
// From common.cuh come `real` and `cplx` in the job's precision, `cdouble` in double precision, and
// `narrow`, which turns a `cdouble` into a `cplx`. `squared(z)` is |z|², `magnitude(z)` is
// |re| + |im|, and `add_product(sum, a, b)` adds a·b to the sum. `lane()` is a thread's place in
// its warp of WARP threads, and `warp_sum` gives every lane the sum over all. A grid may be cut
// into several launches, so `thread_index` counts from the launch's `first_block` to give a
// thread's index in the whole grid.
#include "common/common.cuh"

constexpr double PI = 3.141592653589793;

// The tables that make a tensor. The first four are the `Slots` of `_backends/tasks/mps.py`, which
// list the occupied modes of each row. The next six are its `Columns`, and `across` is that of its
// `Site`, which is not the struct of that name below.
//
// Row α has a "slot" for each mode l that it occupies, from first_slot[α] to before
// first_slot[α + 1]. The slot's entries in the next three arrays are l, the row α − e_l with one
// photon fewer there, and √α_l.
//
// The next six arrays have an entry for each column to be made, and name a column by its index in
// its sector. `places` has the column itself. Its "parent" has one photon fewer, in the mode that
// `pivots` names, and its scale is 1/√(its photons in that mode). `elders` and `factors` are
// columns × slots, with the columns that have one photon fewer than the parent, and the coefficient
// of each. `across` has rows of `across_pitch` entries.
// The columns' slots are only places in those two arrays, `slots` for each column, and have nothing
// to do with the rows' slots.
struct Recurrence {
    const int* first_slot;
    const int* slot_modes;
    const int* slot_lower;
    const real* slot_roots;
    const int* places;
    const int* parents;
    const int* pivots;
    const real* scales;
    const int* elders;
    const cplx* factors;
    const cplx* across;
    int slots, across_pitch;
};

// Fill the columns of a tensor that hold equally many photons, from those with one and two fewer:
//
//     T[α; n] = scale·Σ_l across[pivot, l]·√α_l·T[α − e_l; parent] + Σ factors·T[α; elders]
//
// The columns are those from `first_column` on in the tables. They lie in the sector `own`, whose
// `rows` rows are the left bond's states from `first_row` on. Their parents lie in the `other`
// sector. A thread makes one of the `count` entries.
//
// The tensor holds the Fock amplitudes of a Gaussian, and this is their usual recurrence. `across`
// is the part of the Gaussian's matrix that couples the columns' modes to the rows'. A column of
// the other sector has `other_rows` entries.
extern "C" __global__ void fill_columns(
    long long first_block, long long count, Recurrence tables, int first_column, int first_row,
    int rows, int other_rows, cplx* own, const cplx* other) {
    const long long item = thread_index(first_block);
    if (item >= count) return;
    const int at = first_column + item / rows, row = item % rows;
    const cplx* parent = other + (long long)tables.parents[at] * other_rows;
    const cplx* weights = tables.across + tables.pivots[at] * tables.across_pitch;
    const int* slots = tables.first_slot + first_row + row;
    cplx entry = {0, 0};
    for (int slot = slots[0], end = slots[1]; slot < end; ++slot) {
        const cplx lower = parent[tables.slot_lower[slot]] * tables.slot_roots[slot];
        add_product(entry, weights[tables.slot_modes[slot]], lower);
    }
    entry = entry * tables.scales[at];
    for (int slot = at * tables.slots; slot < (at + 1) * tables.slots; ++slot)
        // An unused slot has the factor 0. Its elder may not be made yet, and must not be read.
        if (magnitude(tables.factors[slot]) > 0) {
            const cplx elder = own[(long long)tables.elders[slot] * rows + row];
            add_product(entry, tables.factors[slot], elder);
        }
    own[(long long)tables.places[at] * rows + row] = entry;
}

// The shots. The first three arrays are shots × modes.
// A shot's `status` is RUNNING while it is sound, EMPTY if truncation has left nothing of it, and
// LOST if rounding has spoilt it.
struct MpsBatch {
    const cdouble* displacements;
    const double* uniforms;
    int* counts;
    double* kept;  // for each shot, the product of its ‖θ‖² so far: the weight that truncation kept
    int* status;
    int modes;
};

// One site, and the arrays of one panel there. Those have a row for each shot of the panel.
// The two sectors have `even_columns` and `odd_columns` columns, and the right bond has `evens` and
// `odds` states. `tolerance` is the relative rounding error that a shot may show.
struct Site {
    const int* widths;  // levels × 2: how many even and odd states β have a column at that level
    const int* starts;  // likewise, where those columns begin in their sector
    const cplx* even_products;  // θ, from the even sector
    const cplx* odd_products;
    cplx* even_vectors;  // the next v, for the right bond's even states
    cplx* odd_vectors;
    cdouble* rows_of_d;  // the last three rows of the matrix ⟨s|D(δ)|i⟩, for each shot
    cplx* narrow_rows;  // the last row again, at its true size and in the job's precision
    int mode, levels, even_columns, odd_columns, evens, odds;
    double tolerance;
};

// Return ⟨photons|D(δ)|0⟩, an entry at the edge of D. It is multiplied by e^HEADROOM, so that a
// diagonal that starts tiny and then grows does not underflow.
// The entry is exp(−|δ|²/2)·δⁿ/√n! for n photons. Its size is found through its logarithm, since
// the three factors could each leave the range of a double.
// HEADROOM is 650, which is safe since no entry of D exceeds 1 and a double reaches e⁷⁰⁹.
__device__ inline cdouble edge(cdouble delta, int photons) {
    const double x = squared(delta);
    double log_size = HEADROOM - x / 2;
    if (photons) log_size += (photons * log(x) - lgamma(photons + 1.0)) / 2;
    cdouble phase;
    sincospi(photons * atan2(delta.im, delta.re) / PI, &phase.im, &phase.re);
    return phase * exp(log_size);
}

// The work of one warp on one row of the panel, which is one shot.
struct PanelRow {
    const Site& site;
    long long row;

    // These return the shot's own part of the site's arrays, for the even or the odd parity.
    __device__ const cplx* product(int odd) const {
        return odd ? site.odd_products + row * site.odd_columns
                   : site.even_products + row * site.even_columns;
    }
    __device__ cplx* vector(int odd) const {
        return odd ? site.odd_vectors + row * site.odds : site.even_vectors + row * site.evens;
    }
    __device__ cdouble* d(int s) const { return site.rows_of_d + (3 * row + s % 3) * site.levels; }
    __device__ cplx* narrow_row() const { return site.narrow_rows + row * site.levels; }

    // Return ‖θ‖², which is the sum of the weights of all counts.
    __device__ double trace() const {
        real sum = 0;
        for (int odd = 0; odd < 2; ++odd)
            for (int at = lane(); at < (odd ? site.odd_columns : site.even_columns); at += WARP)
                sum += squared(product(odd)[at]);
        return warp_sum(sum);
    }

    // Compute row s of D[s, i] = ⟨s|D(δ)|i⟩, by Laguerre's recurrence along the diagonals:
    //
    //     √(s·i)·D[s, i] = (s + i − 1 − |δ|²)·D[s − 1, i − 1] − √((s − 1)(i − 1))·D[s − 2, i − 2]
    //
    // Rows before `first` count as zero. Three rows take turns in memory, so d(s + 2) is row s − 1,
    // and d(s + 1) is row s − 2.
    //
    // Column 0 and row 0 come from `edge`, since ⟨0|D(δ)|i⟩ = ⟨i|D(−conj δ)|0⟩. The rows in `d`
    // carry the factor e^HEADROOM. `narrow_row` gets row s without it, and with 0 for an entry
    // whose squared size is at most NEGLIGIBLE, which is 10⁻³⁶.
    __device__ void next_row(cdouble delta, int s, int first) const {
        for (int i = lane(); i < site.levels; i += WARP) {
            cdouble value = {0, 0};
            if (i == 0 || s == 0) {
                value = edge(i ? conjugate(delta) * -1.0 : delta, s + i);
            } else if (s > first) {
                value = d(s + 2)[i - 1] * (s + i - 1 - squared(delta));
                if (i > 1 && s > first + 1)
                    value = value - d(s + 1)[i - 2] * sqrt((s - 1.0) * (i - 1));
                value = value * (1 / sqrt(s * double(i)));
            }
            d(s)[i] = value;
            value = value * exp(-HEADROOM);
            narrow_row()[i] = squared(value) > NEGLIGIBLE ? narrow(value) : cplx{0, 0};
        }
        __syncwarp();
    }

    // Set v = Σᵢ D[s, i]·θᵢ for the last row s, and return ‖v‖², which is the weight of that count.
    __device__ double project() const {
        real weight = 0;
        for (int odd = 0; odd < 2; ++odd)
            for (int at = lane(); at < (odd ? site.odds : site.evens); at += WARP) {
                cplx sum = {0, 0};
                // The columns of a level are for the first states β of each parity. The host's
                // tables have widths that never grow with the level, so the first level that lacks
                // this β ends the sum. Column (i, β) lies in the sector of its total parity.
                for (int i = 0; i < site.levels && at < site.widths[2 * i + odd]; ++i) {
                    const cplx theta = product((i + odd) % 2)[site.starts[2 * i + odd] + at];
                    add_product(sum, narrow_row()[i], theta);
                }
                vector(odd)[at] = sum;
                weight += squared(sum);
            }
        __syncwarp();
        return warp_sum(weight);
    }

    // Draw the shot's count in this mode, by trying one count after another until their weights
    // pass a random share of ‖θ‖². That leaves v as the drawn count's. Return its weight, or 0 if
    // the shot has ended.
    __device__ double draw(const MpsBatch& batch, int shot) const {
        const long long entry = (long long)shot * batch.modes + site.mode;
        const cdouble delta = batch.displacements[entry];
        const double total = trace(), size = sqrt(squared(delta));
        // Only counts whose root is within `reach` of |δ| have any weight. Starting `levels` rows
        // before them lets every diagonal that matters begin at the edge of D.
        // D(δ) moves the root of a photon number by about |δ|, so level i reaches the counts with
        // √s between |δ| − √i and |δ| + √i. REACH is a margin for the tails.
        const double reach = sqrt(double(site.levels)) + REACH, inner = fmax(0.0, size - reach);
        const int first = fmax(0.0, inner * inner - site.levels);
        // A ‖θ‖² below LEAST_TRACE is only rounding, so no count is tried for it.
        double remaining = total * batch.uniforms[entry], weight = 0;
        int s = first - 1;
        while (remaining >= 0 && s < (size + reach) * (size + reach) && total > LEAST_TRACE) {
            next_row(delta, ++s, first);
            remaining -= weight = project();
        }
        // Rounding has spoilt the shot if ‖θ‖² exceeds 1, or if the weights do not add up to it. If
        // the shot is sound but no count was reached, truncation has left nothing of it.
        const bool is_sound =
            total <= 1 + site.tolerance && remaining <= site.tolerance * total + LEAST_TRACE;
        const int status = !is_sound ? LOST : remaining >= 0 ? EMPTY : RUNNING;
        if (lane() == 0) {
            batch.counts[entry] = s, batch.status[shot] = status;
            batch.kept[shot] *= status == RUNNING ? total : 0;
        }
        return status == RUNNING ? weight : 0;
    }

    // Scale v to the norm 1, or clear it if the weight is 0.
    // It is cleared by assignment, since 0 times an infinity or a NaN would not be 0.
    __device__ void normalise(double weight) const {
        const real factor = weight > 0 ? 1 / sqrt(weight) : 0;
        for (int odd = 0; odd < 2; ++odd)
            for (int at = lane(); at < (odd ? site.odds : site.evens); at += WARP)
                vector(odd)[at] = weight > 0 ? vector(odd)[at] * factor : cplx{0, 0};
    }
};

// Draw one mode's count for every shot of a panel, and write the shots' next vectors. A warp takes
// one row. `panel` has the number of the shot in each row, or −1 if the row is empty.
extern "C" __global__ void draw_counts(
    long long first_block, const int* panel, MpsBatch batch, Site site) {
    const PanelRow own{site, thread_index(first_block) / WARP};
    const int shot = panel[own.row];
    const bool is_running = shot >= 0 && batch.status[shot] == RUNNING;
    own.normalise(is_running ? own.draw(batch, shot) : 0);
}
