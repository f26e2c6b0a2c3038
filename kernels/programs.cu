// Take shots through a program's steps.
#include "common.cuh"
#include "shots.cuh"
#include "quads.cuh"
#include "plan.cuh"
#include "cells.cuh"
#include "pack.cuh"
#include "tile.cuh"
#include "sweep.cuh"
#include "photons.cuh"
#include "pairing.cuh"

struct Program {
    const Step* steps;
    cdouble* amplitudes;
    cdouble* reported;  // the cofactors by position, if `reports`
    double tolerance;
    float budget;  // the work after which a block pauses
    int first_shot, end_shot, length, blocks, counts_pairs, draws, reports, resumes;
};

// These are read from shared memory too. As parameters, much that follows from them would be
// computed ahead, and would hold registers all through the sweeps.
struct Arguments {
    Program program;
    Shots shots;
    Graph graph;
};
__device__ inline Arguments& arguments() { return *(Arguments*)(&notes() + 1); }

// The time that a block waits in each middle layer, in units of work.
constexpr int LAYER_WORK = 1000;

__device__ inline bool is_planned(Step step) {
    return step.op == TABULATE || step.op == LOOP || step.op == SWEEP || step.op == CLOSE;
}

// One block, with a pack of shots that share its plan.
struct Runner {
    const Program& program = arguments().program;
    const Shots& shots = arguments().shots;
    const Graph& graph = arguments().graph;
    const Workspace& space = notes().space;
    Plan& plan = notes().plan;
    const int& first_shot = notes().first_shot;

    __device__ Shot shot(int member) const {
        return {shots, graph, first_shot + member, Pack{}.matrix(member)};
    }
    __device__ bool is_alive(int member) const {
        return member < 1 << space.pack_bits && first_shot + member < program.end_shot &&
               shots.status[first_shot + member] == FINISHED;
    }

    __device__ void report(const Shot& own, const cplx* cofactors) const {
        cdouble* reported = program.reported + own.index * (shots.n + 1);
        for (int position = lane(); position <= shots.n; position += WARP) {
            cdouble total = {0, 0};
            for (int at = 0; at < 2 + 2 * plan.used; ++at)
                if (plan.vertex[at] == position) total = total + widen(cofactors[at]);
            reported[position] = total;
        }
    }

    // By one warp.
    __device__ void shot_step(Step step, int member) const {
        const Shot own = shot(member);
        const cplx* cofactors = space.cofactors + Pack{}.slot(member) * MOST_VERTICES;
        void* scratch = Pack{}.scratch() + member * space.draw_size;
        if (step.op == BALANCE) return own.balance((double*)scratch);
        if (step.op == START) return own.collect_all();
        if (step.op == ADD) return own.add_photon(step.u);
        if (step.op == READ || step.confirms) {
            const cdouble amplitude = own.amplitude(step.u, plan, cofactors);
            if (step.op == READ) {
                if (lane() == 0) program.amplitudes[own.index] = amplitude;
                if (program.reports) report(own, cofactors);
                return;
            }
            if (fabs(sqrt(squared(amplitude)) - 1) > program.tolerance)
                return own.end_as(LOST_DIGITS);
        }
        own.draw_photon(step.u, plan, cofactors, scratch);
    }

    // The first warp chooses the table's classes. Returns whether any memory could hold it.
    __device__ bool choose_classes(Step step) const {
        const bool was_plain = plan.is_plain, has_table = was_plain && step.storage == REUSE;
        int* copies = space.copies + notes().block * shots.n;
        const bool is_counted =
            program.counts_pairs &&
            count_if_cheaper(plan, shot(0), step, copies, has_table, program.draws);
        if (!is_counted && step.h > MOST_CLASSES) return false;
        if (!is_counted) use_plain(plan, step);
        if (!is_counted && !was_plain) shot(0).collect_all();
        if (lane() < 1 << space.pack_bits) Pack{}.arena(lane()).table[0] = {1, 0};
        __syncwarp();
        if (lane() == 0) {
            plan.is_plain = !is_counted;
            plan.built = has_table && !is_counted ? step.h << graph.has_loops : 0;
        }
        __syncwarp();
        return true;
    }

    // By one thread. Return whether the step has a sweep left.
    __device__ bool plan_sweep(Step step) const {
        if (step.op != TABULATE) {
            ++plan.step;
            if (step.op == CLOSE && !plan.is_plain) return false;  // the next table is made anew
            plan_step(plan, step, shots.n);
        } else if (plan.built < step.h << graph.has_loops) {
            plan_building(plan, graph.has_loops, shots.n);
            ++plan.built;
        } else {
            ++plan.step, plan.built = -1, plan.used = plan.classes;
            for (int j = 0; j < plan.classes; ++j) plan.count[j] = plan.full[j];
            return false;
        }
        plan.vertex[1] = shots.n, plan.sources = 1 + (graph.has_loops && plan.op != LOOP);
        plan_levels(plan, space);
        const float tile_work = 4 * plan.used * plan.used * plan.middle_subsets;
        notes().spent += plan.tiles * (tile_work + LAYER_WORK * plan.middle_layers);
        if (plan.op == SWEEP)
            notes().spent += (float)shots.modes * (graph.rank + 2 * plan.used);  // a draw
        return true;
    }

    // By the first warp. Return the plan's new state.
    __device__ int advance(Step step, int index) const {
        if (lane() == 0) plan.step = index;
        if (step.op == TABULATE && __ballot_sync(ALL_LANES, is_alive(lane())) == 0) return DONE;
        if (notes().spent > program.budget) return PAUSED;
        if (step.op != TABULATE || plan.built >= 0 || choose_classes(step)) {
            __syncwarp();
            if (__ballot_sync(ALL_LANES, lane() == 0 && plan_sweep(step)) == 0) return NO_SWEEP;
            __syncwarp();
            if (place_cells(plan, space, notes().block, graph.has_loops))
                return plan.is_layered ? AWAITS_LAYERS : SWEEPS_HERE;
        }
        if (is_alive(lane())) shots.status[first_shot + lane()] = TOO_LARGE;
        return DONE;
    }

    // Return DONE, or why the block has to stop early.
    __device__ int run() const {
        for (;;) {
            int index = plan.step;
            for (; index < program.length && !is_planned(program.steps[index]); ++index) {
                for (int member = warp(); member < 1 << space.pack_bits;
                     member += blockDim.x / WARP)
                    if (__ballot_sync(ALL_LANES, is_alive(member)))
                        shot_step(program.steps[index], member);
                __syncwarp();
            }
            __syncthreads();
            if (warp() == 0) {
                const int state =
                    index < program.length ? advance(program.steps[index], index) : DONE;
                if (lane() == 0) plan.state = state;
            }
            __syncthreads();
            if (plan.state == NO_SWEEP) continue;
            if (plan.state != SWEEPS_HERE) return plan.state;
            if (plan.storage == REUSE) Sweep{}.close_from_kept();
            else Sweep{}.run_all_tiles();
        }
    }
};

// A block takes one pack of shots after another through the whole program. If it may have to pause,
// or to leave a sweep to `sweep_layer`, it gets only one shot, and a later launch resumes that.
extern "C" __global__ void run_programs(
    long long first_block, Program program, Shots shots, Graph graph, Workspace space) {
    Notes& own = notes();
    if (threadIdx.x == 0) {
        arguments() = {program, shots, graph}, own.space = space;
        own.block = block_index(first_block), own.spent = 0;
        own.first_shot = program.first_shot + (own.block << space.pack_bits);
        own.plan.state = PAUSED, own.plan.step = 0, own.plan.built = -1, own.plan.is_plain = true;
    }
    __syncthreads();
    if (program.resumes) copy_words(own.plan, space.plans[own.block]);
    __syncthreads();
    while (own.plan.state != DONE) {
        const int state = Runner{}.run();
        __syncthreads();
        if (state != DONE) break;
        if (threadIdx.x == 0) {
            own.first_shot += program.blocks << space.pack_bits;
            own.plan.state = own.first_shot < program.end_shot ? PAUSED : DONE;
            own.plan.step = 0, own.plan.built = -1, own.plan.is_plain = true;
        }
        __syncthreads();
    }
    copy_words(space.plans[own.block], own.plan);
}

// One layer of the large sweeps that shots are waiting for. `each` blocks share a shot's tiles.
extern "C" __global__ void sweep_layer(
    long long first_block, Workspace space, const int* waiting, int layer, int each) {
    const long long block = waiting[block_index(first_block) / each];
    const int first = block_index(first_block) % each;
    const int tiles = space.widths[block * space.most_layers + layer];
    if (first >= tiles) return;
    copy_words(notes().plan, space.plans[block]);
    if (threadIdx.x == 0) notes().block = block, notes().space = space;
    __syncthreads();
    Sweep{}.load_shape();
    for (int rank = first; rank < tiles; rank += each) Sweep{}.run_ranked_tile(layer, rank);
}
