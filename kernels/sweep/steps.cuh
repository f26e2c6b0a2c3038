// A program's steps, and how a warp does those that need no sweep.
//
// A program is a list of steps, which `_backends/tasks/ops.py` defines. Small programs run in
// programs.cu, and large ones in flights/flights.cu. They differ only in how they sweep.
//
// A shot is a row of n vertices, one for each photon, in which positions 2p and 2p + 1 form pair p.
// A "sweep" (tile.cuh) finds the "cofactors" of a hafnian, which are the hafnians with one vertex
// left out. `Shot` in photons.cuh does the work of these steps, and `Columns` there says which
// position each cofactor belongs to.
//
// A sweep covers some pairs and one more vertex u. A further vertex then gives a hafnian, the
// shot's "amplitude", as the sum of its edges times the cofactors. If vertices have loops, its loop
// multiplies one more cofactor, "that of the loops", from which no vertex is left out.
//
// `cplx` is a complex number in the job's precision, `widen` turns it into the double-precision
// `cdouble`, and `squared` is |z|². `lane()` is a thread's number among the WARP of its warp. A
// vertex's "scale" multiplies all its edges, to keep the hafnians in range. The step TABULATE makes
// a table of the hafnians of all subsets of the pairs, for the sweeps that follow.

// One step of a program. The host's `layout.steps` adds the last field.
// The operation `op` applies to the vertex at position u, and runs over the h pairs 0 … h without
// u's own. `storage` says whether a sweep is stored for later (KEEP), read from that store (REUSE)
// or neither (FRESH). `confirms` asks a DRAW to check the shot's amplitude first.
struct Step {
    int op, u, h, storage, confirms;  // as in `_backends/tasks/program.py`
    // For TABULATE: whether the table needs room for the subsets with u's pair, which double it.
    int has_upper_half;
};

// The steps, and the arrays for their results.
struct Program {
    const Step* steps;
    cdouble* amplitudes;  // for each shot, the scaled hafnian that READ finds
    cdouble* reported;  // shots x (n + 1): the cofactors by position, if `reports` is set
    double tolerance;  // how far from 1 an amplitude may be when a draw confirms it
    // There are `length` steps. The flags say whether shots look for equal pairs, whether they draw
    // photons, and whether READ reports the cofactors.
    int length, counts_pairs, draws, reports;
};

// Write a shot's cofactors in the order of its positions. Position n stands for the loops. A whole
// warp calls this.
//
// A vertex's "kind" is its row in the graph. If pairs are counted, pairs of the same two kinds are
// merged into one "class", and one position may stand for its kind in several classes. It gets the
// sum of their cofactors, since in an amplitude they all multiply the same edge.
__device__ inline void report(
    const Program& program, const Shot& shot, const Columns& columns, const cplx* cofactors) {
    const int n = shot.shots.n;
    for (int position = lane(); position <= n; position += WARP) {
        cdouble total = {0, 0};
        // The cofactors are those of u and of the loops, and then two for each class.
        for (int at = 0; at < 2 + 2 * columns.classes; ++at)
            if (columns.position[at] == position) total = total + widen(cofactors[at]);
        program.reported[shot.index * (n + 1) + position] = total;
    }
}

// Do a BALANCE, ADD, READ or DRAW for one shot, whose last sweep has left these cofactors.
// `scratch` is shared memory of `layout.step_bytes`. A whole warp calls this.
//
// BALANCE chooses the vertices' scales, and ADD places a photon by Pólya's urn, so neither reads
// the cofactors. READ writes out the hafnian, and DRAW places a photon by its squared amplitude.
// The urn picks a mode with a chance in proportion to 1 + its photons so far. That is the exact law
// of a new pair's first photon if all modes are equally squeezed (`_methods/pairs.py`).
// `shot.amplitude` finds the hafnian from the cofactors, and `end_as` marks the shot as failed.
__device__ inline void shot_step(
    const Program& program, Step step, const Shot& shot, const Columns& columns,
    const cplx* cofactors, void* scratch) {
    if (step.op == BALANCE) return shot.balance((double*)scratch);
    if (step.op == ADD) return shot.add_photon(step.u);
    if (step.op == READ || step.confirms) {
        const cdouble amplitude = shot.amplitude(step.u, columns, cofactors);
        if (step.op == READ) {
            if (lane() == 0) program.amplitudes[shot.index] = amplitude;
            if (program.reports) report(program, shot, columns, cofactors);
            return;
        }
        // The last draw gave its photon the scale that made the amplitude's modulus 1. Before a
        // DRAW, `amplitude` is that same hafnian, found from the new sweep by other sums. If its
        // modulus is not 1, too many digits have cancelled.
        if (fabs(sqrt(squared(amplitude)) - 1) > program.tolerance) return shot.end_as(LOST_DIGITS);
    }
    shot.draw_photon(step.u, columns, cofactors, scratch);
}
