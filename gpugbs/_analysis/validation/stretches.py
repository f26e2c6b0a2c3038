"""Search a run for the stretch of consecutive rows whose mean differs most from that of the rest.

The searches only propose a stretch. How significant it is, `drift.py` decides by a permutation
test, which allows for the number of stretches that were tried.

A *row* is one shot. A *quantity* has a value in each row, such as the reading of one detector. To
save time the searches move in *blocks* of rows, whose `edges` come from `block_edges`. A stretch's
*excess* is its sum less what the mean of the whole run would give it.
"""

from typing import NamedTuple

import numpy as np

from gpugbs._core.types import Array

# Stretches of one length start a quarter of that length apart, so that long neighbours overlap by
# about 3/4. More starts would fit a drift better, but be more candidates to allow for.
_STARTS_PER_LENGTH = 4
# A stretch is extended to the run's start or end if that lowers its squared deviation, in σ², by
# less than this chosen amount. A larger one would extend more stretches.
_END_ALLOWANCE = 6.0


class Stretch(NamedTuple):
    """The rows `start` … `stop` − 1, which were chosen from so many `candidates`."""

    start: int
    stop: int
    candidates: float = 1.0


def block_edges(rows: int, blocks: int) -> Array:
    """Cut the rows into nearly equal blocks. Return each one's first row, and then `rows`."""
    blocks = min(rows, blocks)
    return np.arange(blocks + 1) * rows // blocks


def _windows(blocks: int) -> tuple[Array, Array, Array]:
    """List stretches of whole blocks, with lengths that grow by factors of √2.

    Return their starts, their stops, and the number of candidates that each must allow for. Every
    length gets an equal share of the false alarms, so a long drift does not pay for the search
    among the many short stretches.

    Starts and stops count blocks. A stretch's candidates are the number of lengths times the number
    of stretches of its own length. A false alarm is a drift that is reported in a steady run.
    """
    # The whole run is left out, since it has no rest to differ from. For each length, the last
    # start is that of the stretch which ends with the run.
    lengths = np.unique(np.rint(np.sqrt(2) ** np.arange(2 * np.log2(blocks))).astype(int))
    lengths = lengths[lengths < blocks]
    starts = [
        np.append(np.arange(0, blocks - each, max(1, each // _STARTS_PER_LENGTH)), blocks - each)
        for each in lengths
    ]
    counts, first = np.array([len(each) for each in starts]), np.concatenate(starts)
    return first, first + lengths.repeat(counts), len(lengths) * counts.repeat(counts)


def strongest_column(sums: Array, edges: Array, moments: Array) -> tuple[int, Stretch]:
    """Find the quantity and the stretch that stand out most, among several quantities.

    `sums` is blocks × quantities. `moments` holds the means of each quantity, of its square and of
    its cube, over all rows. Bernstein's inequality bounds the chance of an excess x by exp(−x²/2v),
    where v is the variance plus x/3 times the largest jump of one term. The search uses such a v,
    with a jump from the third moment, so that one rare event in a short stretch does not outrank a
    real drift.

    Return the quantity's column, and its stretch in rows. The candidates of that stretch include
    the choice among the columns.
    """
    mean, square, cube = moments
    variance = (square - mean**2).clip(0)
    # `jump` is the third central moment over the variance. For a quantity that is 0 but for rare
    # events, it is the size of an event. The 10⁻⁹ here and the 10⁻³ below serve constant
    # quantities.
    jump = (cube - 3 * mean * square + 2 * mean**3) / (variance + 1e-9)
    # `running[b]` is the excess of the first b blocks. The arrays after it are stretches ×
    # quantities. A random share f of N rows has an excess with the variance f·(1 − f)·N·variance,
    # which is `scatter`.
    running = np.vstack([0 * mean, (sums - np.outer(np.diff(edges), mean)).cumsum(axis=0)])
    starts, stops, candidates = _windows(len(sums))
    share = ((edges[stops] - edges[starts]) / edges[-1])[:, None]
    excess, scatter = running[stops] - running[starts], share * (1 - share) * edges[-1] * variance
    # The excess is a sum over a share of the rows, drawn without replacement. Its third cumulant is
    # (1 − 2·share)·jump times its variance, so that is the jump in Bernstein's variance +
    # jump·excess/3. The correction is negative for an excess that points away from the long tail.
    # A chosen floor keeps it from taking away more than a third of the variance.
    scatter += np.maximum((1 - 2 * share) * jump * excess, -scatter) / 3
    # The best of c candidates reaches a σ² of about 2·ln c by chance, so that is taken off.
    merit = excess**2 / (scatter + 1e-3) - 2 * np.log(candidates)[:, None]
    best, column = np.unravel_index(merit.argmax(), merit.shape)
    start, stop = int(edges[starts[best]]), int(edges[stops[best]])
    return int(column), Stretch(start, stop, float(candidates[best]) * len(mean))


def strongest_direction(sums: Array, sizes: Array) -> tuple[Array, int, int]:
    """Find the blocks in which many quantities have moved together, each by too little to see.

    `sums` is blocks × quantities of equal variance, and `sizes` counts each block's rows. Return
    each quantity's excess in those blocks, the first of the blocks, and the one after the last.

    `centred` holds each block's excess, as a vector over the quantities. Blocks that have moved in
    the same direction have a positive dot product, or *overlap*. A stretch's *contrast* c is 1
    inside and 0 outside, less its mean. So Σ cᵢ·cⱼ·overlapᵢⱼ is the squared length of the vector by
    which the stretch differs from the rest, here without the terms i = j. The stretch wins in which
    that is largest beside its noise.
    """
    centred = sums - np.outer(sizes / sizes.sum(), sums.sum(axis=0)).astype(sums.dtype)
    overlaps = centred @ centred.T
    np.fill_diagonal(overlaps, 0)  # a block's overlap with itself is ruled by its brightest shots
    starts, stops, _ = _windows(len(sums))
    is_inside = (starts[:, None] <= (block := np.arange(len(sums)))) & (block < stops[:, None])
    contrasts = is_inside - is_inside.mean(axis=1, keepdims=True)
    # For independent overlaps O, Σᵢ≠ⱼ cᵢ·cⱼ·Oᵢⱼ scatters in proportion to √(Σᵢ≠ⱼ cᵢ²·cⱼ²).
    squares = contrasts**2
    scatter = np.sqrt(squares.sum(axis=1) ** 2 - np.sum(squares**2, axis=1))
    best = (np.sum(contrasts @ overlaps * contrasts, axis=1) / scatter).argmax()
    return centred[is_inside[best]].sum(axis=0), starts[best], stops[best]


def refined(values: Array, start: int, stop: int) -> tuple[int, int]:
    """Move the ends of a stretch, row by row, to where its mean differs most from the rest.

    A stretch that ends within noise of the run's start or end is extended to it. Otherwise a change
    that lasts to the end would often be reported as stopping just short of it, by chance.

    `values` has the quantity in every row, and must not be constant.
    """
    rows = len(values)
    # `running[r]` is the excess of the first r rows, in standard deviations of one row. Its sign is
    # chosen to make the given stretch's excess positive, and only stretches of that sign count.
    running = np.append(0, ((values - values.mean()) / values.std()).cumsum())
    running *= np.sign(running[stop] - running[start])

    def strength(starts: Array | int, stops: Array | int) -> Array:
        """Return the squared deviation in σ of these stretches."""
        # The excess of L random rows out of N has the variance L·(N − L)/N. The floor of 1 avoids a
        # division by 0 for the whole run, which has no excess.
        lengths, excess = np.subtract(stops, starts), running[stops] - running[starts]
        return np.maximum(excess, 0) ** 2 * rows / np.maximum(lengths * (rows - lengths), 1)

    # Each end is moved to its best place while the other is held, for a chosen three rounds.
    for _ in range(3):
        start = int(strength(np.arange(stop), stop).argmax())
        stop = start + 1 + int(strength(start, np.arange(start + 1, rows + 1)).argmax())
    extended = max((0, stop), (start, rows), key=lambda ends: float(strength(*ends)))
    is_as_good = strength(*extended) > strength(start, stop) - _END_ALLOWANCE
    return extended if is_as_good else (start, stop)
