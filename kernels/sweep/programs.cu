// The kernel that takes small shots through a whole program in one launch, and so computes hafnians
// and draws exact samples. Larger programs run in flights/flights.cu.
//
// Some of a program's steps are sweeps, whose recurrence tile.cuh states. A whole block works on
// those. The others scale, place or draw the vertices of one shot, and a warp does each of them
// (steps.cuh). A block takes a "pack" of up to eight shots through the steps together, so that even
// small sweeps fill its warps. `_backends/cuda/packs.py` is the host's side.
//
// `_backends/tasks/ops.py` defines the steps. A shot's "table" has the hafnian of every subset of
// its pairs of vertices. TABULATE builds it, and SWEEP finds the cofactors from which a photon is
// drawn. LOOP adds the hafnian of each subset together with the step's own vertex, which the sweeps
// need if there are loops. CLOSE adds that of each subset with the vertex's whole pair. The block's
// `Plan` (plan.cuh) describes the sweep at hand. It lies in the `Notes` (pack.cuh) at the start of
// shared memory. `Pack`, `Sweep` and `Runner` are only views of that memory, so they are made
// afresh wherever they are needed.
//
// A `Step` applies the operation `op` to the vertex at position u, whose own pair is u / 2, and
// covers h other pairs. Here each of those is a "class" of its own, and `plan.columns` lists the
// positions of their vertices, behind two places for the "sources". A sweep's recurrence starts
// from those, since their cofactors are simply entries of the table. A "cofactor" is a hafnian with
// one vertex left out, and a vertex's "loop" is its factor if it stays unpaired. `shots.n` is a
// shot's number of positions. The `Workspace` has the global memory and the host's sizes: a pack
// has 2^pack_bits shots, and each has an "arena" that begins with its table. `warp()` is the warp's
// index in its block, and `lane()` the thread's in its warp.
#include "common/common.cuh"
#include "common/shots.cuh"
#include "common/quads.cuh"
#include "sweep/photons.cuh"
#include "sweep/steps.cuh"
#include "sweep/plan.cuh"
#include "sweep/cells.cuh"
#include "sweep/pack.cuh"
#include "sweep/tile.cuh"
#include "sweep/sweep.cuh"

// The kernel's parameters, which are copied into shared memory behind the `Notes`. If they were
// read as parameters, the compiler would compute much that follows from them ahead of time, and
// that would occupy registers all through the sweeps.
struct Arguments {
    Program program;
    Shots shots;
    Graph graph;
};
__device__ inline Arguments& arguments() { return *(Arguments*)(&notes() + 1); }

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

    // Return whether this member exists and is still running. A shot's status is FINISHED from the
    // start, and changes only if the shot fails.
    __device__ bool is_alive(int member) const {
        return member < 1 << space.pack_bits && first_shot + member < space.end_shot &&
               shots.status[first_shot + member] == FINISHED;
    }

    // Do a step that needs no sweep for one shot, and bring its matrix up to date. A whole warp
    // calls this.
    // The matrix has the scaled edges that the sweeps read. START fills it, and a step that places
    // a photon renews that photon's row and column.
    __device__ void member_step(Step step, int member) const {
        const Shot shot{shots, graph, first_shot + member};
        if (step.op == START) return Matrix{shot, Pack{}.matrix(member)}.collect_all();
        // Each shot has MOST_COLUMNS cofactors, at its `slot` in the workspace, and `draw_size`
        // bytes of shared memory. `shot_step` scales the vertices, places a photon (ADD or DRAW),
        // or reports the hafnian.
        const cplx* cofactors = space.cofactors + Pack{}.slot(member) * MOST_COLUMNS;
        void* scratch = Pack{}.scratch() + member * space.draw_size;
        shot_step(program, step, shot, plan.columns, cofactors, scratch);
        if (step.op == ADD || step.op == DRAW) Matrix{shot, Pack{}.matrix(member)}.collect(step.u);
    }

    // Begin a TABULATE step: list the classes, and start the table. The first warp calls this.
    __device__ void begin_table(Step step) const {
        list_pairs(plan.columns, step.u, step.h);
        // The hafnian of the empty subset is 1.
        if (lane() < 1 << space.pack_bits) Pack{}.arena(lane()).table[0] = {1, 0};
        __syncwarp();
        if (lane() == 0) {
            // Bit p of a table's index stands for pair p. The table has the 2ʰ subsets of the other
            // pairs, and as many again for those with u's own if there are loops, if a CLOSE
            // follows, or if u's bit lies below another pair's. An entry with u's pair lies
            // `own_stride` behind the one without it.
            plan.own_bit = step.u / 2, plan.own_stride = 1 << step.u / 2;
            plan.table_size = (1 + step.has_upper_half) << step.h;
            // A table that the earlier steps have left counts as fully built. Each of the h pairs
            // takes a CLOSE, and with loops a LOOP before it, hence the shift. `built` counts those
            // sweeps, and is −1 outside a TABULATE step.
            plan.built = step.storage == REUSE ? step.h << graph.has_loops : 0;
        }
    }

    // Plan the step's next sweep, and return the plan's new state. TABULATE takes many sweeps, and
    // the plan stays at that step until all are done. One thread calls this.
    __device__ int plan_sweep(Step step, int index) const {
        // `plan_step` and `plan_building` set the sweep's first source and where its results go.
        // They take n as the position of the added vertex whose edges are the loops.
        plan.step = index + 1;
        if (step.op != TABULATE) {
            plan_step(plan, step, shots.n);
        } else if (plan.built < step.h << graph.has_loops) {
            plan_building(plan, graph.has_loops, shots.n);
            ++plan.built, plan.step = index;
        } else {
            // The table is complete, and the sweeps that follow cover all its pairs.
            plan.built = -1, plan.columns.classes = step.h;
            return NO_SWEEP;
        }
        // The second source is position n, the vertex of the loops. A LOOP has that position as its
        // first source, and so needs no second.
        plan.columns.position[1] = shots.n, plan.sources = 1 + (graph.has_loops && plan.op != LOOP);
        // This divides the classes among registers, shared memory and global memory. The subsets
        // that fit in the first two at once form a "tile".
        plan_levels(plan, space, graph.has_loops);
        return SWEEPS;
    }

    // Decide what the block does about the step at `index`. The first warp calls this.
    // Before it begins a table, it looks whether any member is still running, and gives the pack up
    // if none is. Otherwise the sweeps include the failed and the missing members, whose results
    // are ignored.
    __device__ void advance(int index) const {
        bool is_done = index == program.length;
        if (!is_done && program.steps[index].op == TABULATE && plan.built < 0) {
            is_done = __ballot_sync(ALL_LANES, is_alive(lane())) == 0;
            begin_table(program.steps[index]);
        }
        __syncwarp();
        if (lane() == 0) plan.state = is_done ? DONE : plan_sweep(program.steps[index], index);
    }

    // Take the pack through its steps. Every thread of the block must call this.
    __device__ void run() const {
        for (;;) {
            int index = plan.step;
            // Do the steps up to the next sweep. A shot stays with one warp, so these need no
            // barrier for the whole block. The ballot makes all lanes read the shot's status before
            // the step can change it, so that they all decide alike.
            for (; index < program.length && !is_planned(program.steps[index]); ++index) {
                for (int member = warp(); member < 1 << space.pack_bits;
                     member += blockDim.x / WARP)
                    if (__ballot_sync(ALL_LANES, is_alive(member)))
                        member_step(program.steps[index], member);
                __syncwarp();
            }
            __syncthreads();
            if (warp() == 0) advance(index);
            __syncthreads();
            if (plan.state == DONE) return;
            if (plan.state == NO_SWEEP) continue;
            // REUSE says that an earlier step has stored this sweep's cofactors. Only their sum
            // with the edges of the last vertex, which "closes" them, then remains to be done.
            if (plan.storage == REUSE) Sweep{}.close_from_kept();
            else Sweep{}.run_all_tiles();
        }
    }
};

// Take shots through the whole program. Block b starts with pack b, and then takes every
// `blocks`-th pack. A grid may take several launches, and this one begins at `first_block`, which
// `block_index` adds to the block's number within the launch.
extern "C" __global__ void run_programs(
    long long first_block, Program program, Shots shots, Graph graph, Workspace space) {
    Notes& own = notes();
    if (threadIdx.x == 0) {
        arguments() = {program, shots, graph}, own.space = space;
        own.block = block_index(first_block);
        own.first_shot = space.first_shot + (own.block << space.pack_bits);
        own.plan.step = 0, own.plan.built = -1;
    }
    __syncthreads();
    while (own.first_shot < own.space.end_shot) {
        Runner{}.run();
        __syncthreads();
        if (threadIdx.x == 0) {
            own.first_shot += own.space.blocks << own.space.pack_bits;
            own.plan.step = 0, own.plan.built = -1;
        }
        __syncthreads();
    }
}
