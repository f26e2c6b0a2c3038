// A run of shots, and how a warp places one photon. The random numbers are the same as on the CPU.

struct Shots {
    int* vertices;
    double* scales;
    const double* uniforms;
    int* status;
    int n, modes, collision_free;
};

// By a whole warp, which may read the result afterwards.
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

template <class T> struct Choice {
    int mode;  // UNPLACED if the weights are not usable
    T weight;
};

// By a whole warp. No weight is stored. The search starts at the nearer end, so if their `total` is
// known, only a quarter of them are computed on average. Otherwise it is 0.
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
        T through = weight;
        for (int distance = 1; distance < WARP; distance *= 2) {
            const T before = __shfl_up_sync(ALL_LANES, through, distance);
            if (lane() >= distance) through += before;
        }
        if (const unsigned past = __ballot_sync(ALL_LANES, weight > 0 && through > remaining)) {
            const int found = __ffs(past) - 1;
            return {__shfl_sync(ALL_LANES, mode, found), __shfl_sync(ALL_LANES, weight, found)};
        }
        remaining -= __shfl_sync(ALL_LANES, through, WARP - 1);
    }
    return {UNPLACED, 0};
}

// By a whole warp, from stored weights. Return the chosen one.
template <class T>
__device__ inline T draw_from(const T* weights, const Shots& shots, long long shot, int position) {
    const double uniform = shots.uniforms[shot * shots.n + position];
    const Choice<T> choice =
        choose_mode(shots.modes, T(0), uniform, [&](int mode) { return weights[mode]; });
    if (choice.mode != UNPLACED) settle(shots, shot, position, choice.mode);
    if (choice.mode == UNPLACED && lane() == 0) shots.status[shot] = OUT_OF_RANGE;
    return choice.weight;
}
