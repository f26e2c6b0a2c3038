// The kernels that take large shots through their programs, with the sweeps on the tensor cores.
//
// A "shot" is one sample or one hafnian. Its "vertices" are the rows of its matrix, one for each
// photon, and they stand in fixed pairs. A "program" is its list of steps (sweep/steps.cuh). A
// "sweep" (docs/sweep.md) is the step that adds a vertex u. For every subset S of the pairs it
// finds the "cofactors" Haf(S + u − v) of the vertices v, from those of the subsets with one pair
// fewer and from a "table" of the Haf(S). Each shot has a `Course`, with its progress, a `Pass`,
// which describes its tiles, and an "arena" of global memory.
//
// Equal pairs form a "class", and only the number of them in a subset matters. Up to four classes
// of one pair each are "inner", and the rest are "outer". A "tile" is the up to 16 subsets that
// differ only in the inner classes, and its "digits" say how many pairs it holds of each outer one.
// A "layer" is the tiles with equally many outer pairs. It needs only the layer before it, so two
// are kept. If those do not fit in the arena, some outer classes are made "slow", and a pass does
// just the tiles that agree in their digits, which makes its layers smaller. The other outer
// classes are "fast".
//
// A "flight" is some shots that go through the same launches, although their programs and their
// sizes may differ. `board_shots` puts them on it. Each "round" then takes every shot through one
// pass (pass.cuh), which is usually a whole sweep with its table:
//
//   advance_shots   A warp for each shot draws its photons, and plans its next pass (course.cuh).
//   line_up_tiles   The tiles of all shots are numbered consecutively, layer by layer.
//   sweep_layer_P   One launch for each layer gives each warp a run of tiles (tile.cuh).
//
// The launches find their sizes in global memory, so the host queues them all without waiting.
// `_backends/cuda/flights.py` is its side. No warp waits for another, and only the end of a launch
// makes its results visible to the next.
//
// A grid may be split over several launches, and `first_block` is the first block of this one.
// `block_index` and `thread_index` count in the whole grid. `lane()` is a thread's place among the
// WARP = 32 of its warp, and `warp()` is the warp's place in its block. `shared_memory` is the
// block's dynamic shared memory.
#include "common/common.cuh"
#include "common/shots.cuh"
#include "sweep/photons.cuh"
#include "sweep/steps.cuh"
#include "flights/product.cuh"
#include "flights/pass.cuh"
#include "flights/tile.cuh"
#include "flights/pairing.cuh"
#include "flights/course.cuh"

constexpr int TILE_THREADS = 128;  // in a block of `sweep_layer_P`

// The global memory of a flight, whose shots have the "seats" 0 … seats − 1.
struct Flight {
    Course* courses;
    Pass* passes;
    // [layer][seat]: `advance_shots` writes the number of the shot's tiles here, and
    // `line_up_tiles` adds those of all lower seats.
    int* ends;
    int seats;
};

// Seat `count` shots of one program, from `first_shot` on, with a thread for each. Their arenas
// follow each other from the chunk `first_chunk` of `arenas` on.
//
// A chunk is 16 bytes. `shots` has the batch's arrays, and `graph` the edges and loops between its
// vertices. A shot may have `most_outer` outer classes, and may make `most_slow` of them slow. The
// host has chosen its launches for these limits, since it does not see the shots' plans.
extern "C" __global__ void board_shots(
    long long first_block, long long count, Flight flight, Program program, Shots shots,
    Graph graph, uint4* arenas, long long first_chunk, long long arena_chunks, int first_shot,
    int first_seat, int most_outer, int most_slow) {
    const long long own = thread_index(first_block);
    if (own >= count) return;
    Course& course = flight.courses[first_seat + own];
    course.program = program, course.shots = shots, course.graph = graph;
    course.arena = arenas + first_chunk + own * arena_chunks, course.arena_chunks = arena_chunks;
    course.shot = first_shot + own, course.most_outer = most_outer, course.most_slow = most_slow;
    // The shot is at its program's first step, with no pass planned and no table of hafnians made.
    course.step = course.is_sweeping = course.has_table = 0;
}

// Take each shot to its next pass, and note the tiles in its first `layers` layers. A block is one
// warp. It works on copies of the shot's records in shared memory, and has scratch memory behind
// them.
extern "C" __global__ void advance_shots(long long first_block, Flight flight, int layers) {
    struct alignas(16) Records {
        Course course;
        Pass pass;
    };
    auto& [course, pass] = *(Records*)shared_memory;
    const long long seat = block_index(first_block);
    // `copy_words(to, from)` copies a struct with all threads of the block.
    copy_words(course, flight.courses[seat]), copy_words(pass, flight.passes[seat]);
    __syncwarp();
    // `continue_sweep` plans the next pass of the sweep at hand, if it has one. Otherwise
    // `take_steps` does the program's steps up to its next sweep and plans that, or returns false
    // if the shot has ended.
    const Planner planner{course, pass, (Records*)shared_memory + 1};
    const bool sweeps = planner.continue_sweep() || planner.take_steps();
    if (lane() == 0) course.is_sweeping = sweeps;
    __syncwarp();
    for (int layer = lane(); layer < layers; layer += WARP) {
        // `pairs_in` is the number of pairs that the layer's tiles hold of the `pass.fast` fast
        // classes, and `ways` looks up how many tiles do so. Its table covers fewer pairs than
        // `ways_pitch`, and another shot of the flight may have more layers than that.
        const bool exists = sweeps && pairs_in(pass, layer) < pass.ways_pitch;
        const int tiles = exists ? ways(pass, pass.fast, pairs_in(pass, layer)) : 0;
        flight.ends[(long long)layer * flight.seats + seat] = tiles;
    }
    copy_words(flight.courses[seat], course), copy_words(flight.passes[seat], pass);
}

// Turn each layer's numbers of tiles into running sums. A block takes a layer, and a thread some
// consecutive seats. The shared memory has an int for each warp.
extern "C" __global__ void line_up_tiles(long long first_block, Flight flight) {
    int* ends = flight.ends + block_index(first_block) * flight.seats;
    int* of_warps = (int*)shared_memory;
    const int each = (flight.seats + blockDim.x - 1) / blockDim.x;
    const int first = threadIdx.x * each, end = min(first + each, flight.seats);
    int own = 0;
    for (int seat = first; seat < end; ++seat) own += ends[seat];
    // Each thread finds the tiles of all lower threads, in its own warp and then in the lower ones.
    // `sum_up_to_lane` includes the lane's own value.
    const int through = sum_up_to_lane(own);
    if (lane() == WARP - 1) of_warps[warp()] = through;
    __syncthreads();
    int total = through - own;
    for (int lower = 0; lower < warp(); ++lower) total += of_warps[lower];
    for (int seat = first; seat < end; ++seat) ends[seat] = total += ends[seat];
}

// Return the first seat whose tiles end after this one. `ends` is one layer's running sums.
//
// Each turn cuts the remaining seats into 32 ranges, and a lane looks at the last seat of each. The
// ranges that end at or before the tile are skipped.
__device__ inline int seat_of(const int* ends, int seats, int tile) {
    int first = 0;
    for (int range = seats; range > 1;) {
        range = (range + WARP - 1) / WARP;
        const int last = min(first + (lane() + 1) * range, seats) - 1;
        first += range * __popc(__ballot_sync(ALL_LANES, __ldg(ends + last) <= tile));
    }
    return first;
}

// One warp's shared memory. What is read from here occupies no register while a tile is computed.
struct Run {
    Lists lists;  // scratch for `WarpTile`
    Pass pass;  // a copy of that of the shot at hand
    int end;  // the tile before which the warp's run ends
    int seat_start, seat_end;  // the tiles of the shot at hand
};

// Do one layer of all shots. The warps of `blocks` blocks get equal runs of consecutive tiles.
//
// Within a shot, a warp steps cheaply from each tile's digits to the next one's. It searches only
// at the start of its run and of each further shot. PRODUCTS is explained at the kernels below.
template <int PRODUCTS>
__device__ inline void sweep_layer(long long first_block, Flight flight, int layer, int blocks) {
    const int* ends = flight.ends + (long long)layer * flight.seats;
    const unsigned warps = TILE_THREADS / WARP, total = __ldg(ends + flight.seats - 1);
    const long long length = (total + blocks * warps - 1) / (blocks * warps);
    const long long first = (block_index(first_block) * warps + warp()) * length;
    if (first >= total) return;
    Run& run = ((Run*)shared_memory)[warp()];
    // This `seat_end` makes the first tile search for its shot.
    if (lane() == 0) run.end = min(first + length, (long long)total), run.seat_end = first;
    __syncwarp();
    // Each lane holds one digit. `find` sets them for the tile with a given place in the shot's
    // layer, and `next` moves them on by one place. `WarpTile::run` then computes that tile.
    TileDigits digits;
    for (int tile = first; tile < run.end; ++tile) {
        if (tile < run.seat_end) {
            digits.next(run.pass);
        } else {
            const int seat = seat_of(ends, flight.seats, tile);
            __syncwarp();  // every lane has finished with the shot before
            // Copy the shot's `Pass` into shared memory, an int for each lane at a time.
            const int* pass = (const int*)(flight.passes + seat);
#pragma unroll
            for (int at = 0; at < sizeof(Pass) / sizeof(int); at += WARP)
                if (at + lane() < sizeof(Pass) / sizeof(int))
                    ((int*)&run.pass)[at + lane()] = __ldg(pass + at + lane());
            if (lane() == 0) {
                run.seat_start = seat ? __ldg(ends + seat - 1) : 0;
                run.seat_end = __ldg(ends + seat);
            }
            __syncwarp();
            digits.find(run.pass, layer, tile - run.seat_start);
        }
        WarpTile<PRODUCTS>{run.pass, run.lists}.run(layer, tile - run.seat_start, digits);
    }
}

// How many blocks a multiprocessor must have registers for. With more, a warp's waits for memory
// are better hidden, but the operands would no longer fit.
//
// Of 65,536 registers, 4, 3 and 2 blocks leave a thread 128, about 170 and the most possible. Cards
// before compute capability 8.0 multiply without tensor cores, and always get the most.
template <int PRODUCTS>
constexpr int resident = __CUDA_ARCH__ < 800 || PRODUCTS > 6 ? 2 : PRODUCTS > 3 ? 3 : 4;

// A tile keeps its operands in registers, so there is a kernel for each number of products. P of
// them serve the tiles that hold up to 2P − 1 outer classes.
//
// A product is a small matrix product that takes in the cofactors of four vertices, which are those
// of two outer classes. The place of one class goes to u and to an extra vertex whose edges are the
// loops, and that leaves 2P − 1. The host takes the next larger kernel where a number is missing.
// Each class at least doubles the outer subsets, of which MOST_TILES = 2²⁷ are allowed. So the last
// kernel serves the largest tiles, which hold 27 classes.
extern "C" __global__ void __launch_bounds__(TILE_THREADS, resident<1>) sweep_layer_1(
    long long first_block, Flight flight, int layer, int blocks) {
    sweep_layer<1>(first_block, flight, layer, blocks);
}
extern "C" __global__ void __launch_bounds__(TILE_THREADS, resident<2>) sweep_layer_2(
    long long first_block, Flight flight, int layer, int blocks) {
    sweep_layer<2>(first_block, flight, layer, blocks);
}
extern "C" __global__ void __launch_bounds__(TILE_THREADS, resident<3>) sweep_layer_3(
    long long first_block, Flight flight, int layer, int blocks) {
    sweep_layer<3>(first_block, flight, layer, blocks);
}
extern "C" __global__ void __launch_bounds__(TILE_THREADS, resident<4>) sweep_layer_4(
    long long first_block, Flight flight, int layer, int blocks) {
    sweep_layer<4>(first_block, flight, layer, blocks);
}
extern "C" __global__ void __launch_bounds__(TILE_THREADS, resident<5>) sweep_layer_5(
    long long first_block, Flight flight, int layer, int blocks) {
    sweep_layer<5>(first_block, flight, layer, blocks);
}
extern "C" __global__ void __launch_bounds__(TILE_THREADS, resident<6>) sweep_layer_6(
    long long first_block, Flight flight, int layer, int blocks) {
    sweep_layer<6>(first_block, flight, layer, blocks);
}
extern "C" __global__ void __launch_bounds__(TILE_THREADS, resident<7>) sweep_layer_7(
    long long first_block, Flight flight, int layer, int blocks) {
    sweep_layer<7>(first_block, flight, layer, blocks);
}
extern "C" __global__ void __launch_bounds__(TILE_THREADS, resident<9>) sweep_layer_9(
    long long first_block, Flight flight, int layer, int blocks) {
    sweep_layer<9>(first_block, flight, layer, blocks);
}
extern "C" __global__ void __launch_bounds__(TILE_THREADS, resident<14>) sweep_layer_14(
    long long first_block, Flight flight, int layer, int blocks) {
    sweep_layer<14>(first_block, flight, layer, blocks);
}
