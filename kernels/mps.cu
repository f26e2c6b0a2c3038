// The tensors of a matrix product state, and the draws from their products with a panel of shots.
// `_tasks/mps.py` describes the tables, and `_backends/cpu/mps.py` is the same on the host.
#include "common.cuh"

constexpr double PI = 3.141592653589793;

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

// One thread for each entry of the columns that hold equally many photons. They go to the sector
// `own`, whose rows are the left bond's states from `first_row` on.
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
        if (magnitude(tables.factors[slot]) > 0) {
            const cplx elder = own[(long long)tables.elders[slot] * rows + row];
            add_product(entry, tables.factors[slot], elder);
        }
    own[(long long)tables.places[at] * rows + row] = entry;
}

struct MpsBatch {
    const cdouble* displacements;
    const double* uniforms;
    int* counts;
    double* kept;
    int* status;
    int modes;
};

struct Site {
    const int* widths;
    const int* starts;
    const cplx* even_products;
    const cplx* odd_products;
    cplx* even_vectors;
    cplx* odd_vectors;
    cdouble* rows_of_d;  // three for each shot
    cplx* narrow_rows;
    int mode, levels, even_columns, odd_columns, evens, odds;
    double tolerance;
};

// ⟨photons|D(δ)|0⟩
__device__ inline cdouble edge(cdouble delta, int photons) {
    const double x = squared(delta);
    double log_size = HEADROOM - x / 2;
    if (photons) log_size += (photons * log(x) - lgamma(photons + 1.0)) / 2;
    cdouble phase;
    sincospi(photons * atan2(delta.im, delta.re) / PI, &phase.im, &phase.re);
    return phase * exp(log_size);
}

// The work of one warp on one row of the panel.
struct PanelRow {
    const Site& site;
    long long row;

    __device__ const cplx* product(int odd) const {
        return odd ? site.odd_products + row * site.odd_columns
                   : site.even_products + row * site.even_columns;
    }
    __device__ cplx* vector(int odd) const {
        return odd ? site.odd_vectors + row * site.odds : site.even_vectors + row * site.evens;
    }
    __device__ cdouble* d(int s) const { return site.rows_of_d + (3 * row + s % 3) * site.levels; }
    __device__ cplx* narrow_row() const { return site.narrow_rows + row * site.levels; }

    __device__ double trace() const {
        real sum = 0;
        for (int odd = 0; odd < 2; ++odd)
            for (int at = lane(); at < (odd ? site.odd_columns : site.even_columns); at += WARP)
                sum += squared(product(odd)[at]);
        return warp_sum(sum);
    }

    // ⟨s|D(δ)|i⟩, by Laguerre's recurrence along the diagonals.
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

    // v = Σᵢ d[i]·θ[i]. Returns its squared norm.
    __device__ double project() const {
        real weight = 0;
        for (int odd = 0; odd < 2; ++odd)
            for (int at = lane(); at < (odd ? site.odds : site.evens); at += WARP) {
                cplx sum = {0, 0};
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

    // Returns the weight of the count that was drawn, or 0 if the shot has ended.
    __device__ double draw(const MpsBatch& batch, int shot) const {
        const long long entry = (long long)shot * batch.modes + site.mode;
        const cdouble delta = batch.displacements[entry];
        const double total = trace(), size = sqrt(squared(delta));
        const double reach = sqrt(double(site.levels)) + REACH, inner = fmax(0.0, size - reach);
        const int first = fmax(0.0, inner * inner - site.levels);
        double remaining = total * batch.uniforms[entry], weight = 0;
        int s = first - 1;
        while (remaining >= 0 && s < (size + reach) * (size + reach) && total > LEAST_TRACE) {
            next_row(delta, ++s, first);
            remaining -= weight = project();
        }
        const bool is_sound =
            total <= 1 + site.tolerance && remaining <= site.tolerance * total + LEAST_TRACE;
        const int status = !is_sound ? LOST : remaining >= 0 ? EMPTY : RUNNING;
        if (lane() == 0) {
            batch.counts[entry] = s, batch.status[shot] = status;
            batch.kept[shot] *= status == RUNNING ? total : 0;
        }
        return status == RUNNING ? weight : 0;
    }

    __device__ void normalise(double weight) const {
        const real factor = weight > 0 ? 1 / sqrt(weight) : 0;
        for (int odd = 0; odd < 2; ++odd)
            for (int at = lane(); at < (odd ? site.odds : site.evens); at += WARP)
                vector(odd)[at] = weight > 0 ? vector(odd)[at] * factor : cplx{0, 0};
    }
};

// One warp for each row of the panel, which holds a shot's number or −1.
extern "C" __global__ void draw_counts(
    long long first_block, const int* panel, MpsBatch batch, Site site) {
    const PanelRow own{site, thread_index(first_block) / WARP};
    const int shot = panel[own.row];
    const bool is_running = shot >= 0 && batch.status[shot] == RUNNING;
    own.normalise(is_running ? own.draw(batch, shot) : 0);
}
