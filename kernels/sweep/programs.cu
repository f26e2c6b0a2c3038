// The kernels that take shots through a program, and so compute hafnians and draw exact samples.
//
// A program is a list of steps, which `_backends/tasks/ops.py` defines. Some steps are sweeps,
// whose recurrence tile.cuh states. The whole block works on those. The others scale, place or draw
// the vertices of one shot, and a warp does each of them (photons.cuh). A block takes a "pack" of
// up to eight shots through the steps together, so that even small sweeps fill its warps.
//
// `run_programs` interprets the steps, so that a small shot needs only one launch. A block stops
// early if its time is up, or if it meets a sweep that is too large for one block. The host then
// spreads that sweep over the GPU with `sweep_layer`, and launches `run_programs` again.
// `_backends/cuda/programs.py` is the host's side. "Work" is time, counted in complex
// multiply-adds.
#include "common/common.cuh"
#include "common/shots.cuh"
#include "common/quads.cuh"
#include "sweep/plan.cuh"
#include "sweep/cells.cuh"
#include "sweep/pack.cuh"
#include "sweep/tile.cuh"
#include "sweep/sweep.cuh"
#include "sweep/photons.cuh"
#include "sweep/pairing.cuh"

// The steps, the shots that a launch takes through them, and the arrays for the results.
struct Program {
    const Step* steps;
    cdouble* amplitudes;  // for each shot, the scaled hafnian that READ finds
    cdouble* reported;  // shots x (n + 1): the cofactors by position, if `reports` is set
    double tolerance;  // how far from 1 an amplitude may be when a draw confirms it
    float budget;  // the work after which a block pauses
    // `blocks` blocks share the shots from `first_shot` to before `end_shot`, and there are
    // `length` steps. The flags say whether shots look for equal pairs, whether they draw photons,
    // whether READ reports the cofactors, and whether the launch goes on from saved plans.
    int first_shot, end_shot, length, blocks, counts_pairs, draws, reports, resumes;
};

// The kernel's parameters, which are copied into shared memory behind the `Notes`. If they were
// read as parameters, the compiler would compute much that follows from them ahead of time, and
// that would occupy registers all through the sweeps.
struct Arguments {
    Program program;
    Shots shots;
    Graph graph;
};
__device__ inline Arguments& arguments() { return *(Arguments*)(&notes() + 1); }

// The time that a block spends waiting in each middle layer of a tile, in units of work.
constexpr int LAYER_WORK = 1000;

// Return whether a step may need a sweep, and so a plan and the whole block.
__device__ inline bool is_planned(Step step) {
    return step.op == TABULATE || step.op == LOOP || step.op == SWEEP || step.op == CLOSE;
}

// The interpreter for one block. The shots of its pack are its "members", and share one plan.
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
    // Return whether this member exists and is still running. A shot's status is FINISHED from the
    // start, and changes only if the shot fails.
    __device__ bool is_alive(int member) const {
        return member < 1 << space.pack_bits && first_shot + member < program.end_shot &&
               shots.status[first_shot + member] == FINISHED;
    }

    // Write a shot's cofactors in the order of its positions. If pairs are counted, one position
    // may stand for its kind in several classes, and it gets the sum of their cofactors.
    __device__ void report(const Shot& own, const cplx* cofactors) const {
        cdouble* reported = program.reported + own.index * (shots.n + 1);
        for (int position = lane(); position <= shots.n; position += WARP) {
            cdouble total = {0, 0};
            for (int at = 0; at < 2 + 2 * plan.used; ++at)
                if (plan.vertex[at] == position) total = total + widen(cofactors[at]);
            reported[position] = total;
        }
    }

    // Do a step that needs no sweep, for one shot. A whole warp calls this.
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
            // The last draw scaled the shot's amplitude to 1. If the new cofactors give another
            // value, too many digits have cancelled.
            if (fabs(sqrt(squared(amplitude)) - 1) > program.tolerance)
                return own.end_as(LOST_DIGITS);
        }
        own.draw_photon(step.u, plan, cofactors, scratch);
    }

    // Begin a TABULATE step: choose between a plain table and counted pairs, and start the table.
    // Return false if the table is too large for any memory. The first warp calls this. Shots that
    // count pairs come in packs of one, so only member 0 is examined.
    __device__ bool choose_classes(Step step) const {
        const bool was_plain = plan.is_plain, has_table = was_plain && step.storage == REUSE;
        int* copies = space.copies + notes().block * shots.n;
        const bool is_counted =
            program.counts_pairs &&
            count_if_cheaper(plan, shot(0), step, copies, has_table, program.draws);
        if (!is_counted && step.h > MOST_CLASSES) return false;
        if (!is_counted) use_plain(plan, step);
        // Counting changed the scales, and renewed only some rows of the matrix.
        if (!is_counted && !was_plain) shot(0).collect_all();
        // The hafnian of the empty subset is 1.
        if (lane() < 1 << space.pack_bits) Pack{}.arena(lane()).table[0] = {1, 0};
        __syncwarp();
        if (lane() == 0) {
            plan.is_plain = !is_counted;
            // A plain table that the earlier steps have left counts as fully built.
            plan.built = has_table && !is_counted ? step.h << graph.has_loops : 0;
        }
        __syncwarp();
        return true;
    }

    // Plan the step's next sweep, and add its work to what the block has spent. Return false if the
    // step has no sweep left. TABULATE takes many sweeps, and the plan stays at that step until all
    // are done. One thread calls this.
    __device__ bool plan_sweep(Step step) const {
        if (step.op != TABULATE) {
            ++plan.step;
            // A table with counted pairs is built anew each time, so closing it would be wasted.
            if (step.op == CLOSE && !plan.is_plain) return false;
            plan_step(plan, step, shots.n);
        } else if (plan.built < step.h << graph.has_loops) {
            plan_building(plan, graph.has_loops, shots.n);
            ++plan.built;
        } else {
            ++plan.step, plan.built = -1, plan.used = plan.classes;
            for (int j = 0; j < plan.classes; ++j) plan.count[j] = plan.full[j];
            return false;
        }
        // The second source is position n, whose edges are the loops.
        plan.vertex[1] = shots.n, plan.sources = 1 + (graph.has_loops && plan.op != LOOP);
        plan_levels(plan, space);
        const float tile_work = 4 * plan.used * plan.used * plan.middle_subsets;
        notes().spent += plan.tiles * (tile_work + LAYER_WORK * plan.middle_layers);
        if (plan.op == SWEEP)
            // Count the draw that follows, too.
            notes().spent += (float)shots.modes * (graph.rank + 2 * plan.used);
        return true;
    }

    // Decide what the block does about the step at `index`, and return the plan's new state. If the
    // sweep does not fit in the arena, the shots end as TOO_LARGE. The first warp calls this.
    __device__ int advance(Step step, int index) const {
        if (lane() == 0) plan.step = index;
        if (step.op == TABULATE && __ballot_sync(ALL_LANES, is_alive(lane())) == 0) return DONE;
        if (notes().spent > program.budget) return PAUSED;
        if (step.op != TABULATE || plan.built >= 0 || choose_classes(step)) {
            __syncwarp();
            // Lane 0 plans, and the vote tells the other lanes its answer.
            if (__ballot_sync(ALL_LANES, lane() == 0 && plan_sweep(step)) == 0) return NO_SWEEP;
            __syncwarp();
            if (place_cells(plan, space, notes().block, graph.has_loops))
                return plan.is_layered ? AWAITS_LAYERS : SWEEPS_HERE;
        }
        if (is_alive(lane())) shots.status[first_shot + lane()] = TOO_LARGE;
        return DONE;
    }

    // Take the pack through its remaining steps. Return DONE, or the state that says why the block
    // has to stop early. Every thread of the block must call this.
    __device__ int run() const {
        for (;;) {
            int index = plan.step;
            // Do the steps up to the next sweep. A shot stays with one warp, so these need no
            // barrier for the whole block.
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

// Take shots through the whole program. Block b starts with pack b, and then takes every
// `blocks`-th pack. If a block may have to pause, or to leave a sweep to `sweep_layer`, the host
// gives it only one shot. The block saves its plan at the end, from which the host reads its state
// and a later launch resumes.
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

// Do one layer of tiles of the large sweeps that shots are waiting for. `waiting` lists the blocks
// of `run_programs` whose plans are in the state AWAITS_LAYERS. For each of those, `each` blocks of
// this kernel share the layer's tiles, and work in that block's part of the workspace.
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
