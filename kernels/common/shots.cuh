// The arrays of a batch of shots, and how a warp places one photon. The random numbers are the same
// as on the CPU, so both draw the same shots up to rounding.
//
// A shot has n "positions", one for each photon, and a photon can land in any of `modes` modes.
// `_backends/tasks/batch.py` defines UNPLACED and the statuses. A warp's 32 threads are its
// "lanes". From common.cuh, WARP is 32, `lane()` is a thread's place in its warp, ALL_LANES is the
// mask of all 32, and `warp_sum` gives every lane the sum of their values.

// The first three arrays are shots x n, with an entry for each position in a shot.
struct Shots {
    int* vertices;  // the mode of each photon, or UNPLACED
    double* scales;  // factors that keep the shot's numbers within floating-point range
    const double* uniforms;  // the random number in [0, 1) that places each photon
    int* status;  // for each shot, FINISHED unless it has failed
    int n, modes, collision_free;
};

// Put the photon at `position` into `mode`. If collisions are forbidden and the mode is taken, end
// the shot as COLLIDED. A whole warp calls this, and all its lanes may read the result afterwards.
__device__ inline void settle(const Shots& shots, long long shot, int position, int mode) {
    int* vertices = shots.vertices + shot * shots.n;
    bool collides = false;
    for (int other = lane(); shots.collision_free && other < shots.n; other += WARP)
        collides = collides || (other != position && vertices[other] == mode);
    collides = __ballot_sync(ALL_LANES, collides);
    if (lane() == 0) vertices[position] = mode;
    if (lane() == 0 && collides) shots.status[shot] = COLLIDED;
    __syncwarp();
}

// The mode that was drawn, and its weight.
template <class T> struct Choice {
    int mode;  // UNPLACED if the weights are not usable
    T weight;
};

// Draw a mode with a probability proportional to weigh(mode), by finding where the cumulative
// weight passes uniform * total. A whole warp calls this, and takes 32 modes at a time. No mode is
// found if the total is zero or not finite, or if rounding leaves the weights short of their goal.
//
// No weight is stored. A caller that does not know their `total` passes 0, and they are then summed
// first. The search starts at the nearer end, so if the weights are spread evenly over many modes,
// it computes only a quarter of them on average. From the far end, the same point lies at
// (1 − uniform) * total.
template <class T, class Weigh>
__device__ inline Choice<T> choose_mode(int modes, T total, double uniform, Weigh weigh) {
    if (total == 0) {
        for (int mode = lane(); mode < modes; mode += WARP) total += weigh(mode);
        total = warp_sum(total);
    }
    const bool backwards = uniform > 0.5;
    T remaining = total * (T)(backwards ? 1 - uniform : uniform);
    for (int first = 0; first < modes && isfinite(total); first += WARP) {
        const int visited = first + lane(), mode = backwards ? modes - 1 - visited : visited;
        const T weight = visited < modes ? weigh(mode) : 0;
        // A prefix sum gives each lane the weight of these modes up to and including its own.
        T through = weight;
        for (int distance = 1; distance < WARP; distance *= 2) {
            const T before = __shfl_up_sync(ALL_LANES, through, distance);
            if (lane() >= distance) through += before;
        }
        // The first lane that is past the goal has the mode. The sums are rounded differently in
        // each lane, so a mode without weight must be ruled out explicitly.
        if (const unsigned past = __ballot_sync(ALL_LANES, weight > 0 && through > remaining)) {
            const int found = __ffs(past) - 1;
            return {__shfl_sync(ALL_LANES, mode, found), __shfl_sync(ALL_LANES, weight, found)};
        }
        remaining -= __shfl_sync(ALL_LANES, through, WARP - 1);
    }
    return {UNPLACED, 0};
}

// Draw and place the photon at `position` from stored weights, and return the chosen mode's weight.
// If the weights are not usable, end the shot as OUT_OF_RANGE. A whole warp calls this.
template <class T>
__device__ inline T draw_from(const T* weights, const Shots& shots, long long shot, int position) {
    const double uniform = shots.uniforms[shot * shots.n + position];
    const Choice<T> choice =
        choose_mode(shots.modes, T(0), uniform, [&](int mode) { return weights[mode]; });
    if (choice.mode != UNPLACED) settle(shots, shot, position, choice.mode);
    if (choice.mode == UNPLACED && lane() == 0) shots.status[shot] = OUT_OF_RANGE;
    return choice.weight;
}
