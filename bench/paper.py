"""Redraw the results of Wu et al. (arXiv:1908.10070) from real runs, in a few minutes.

It needs matplotlib, the `plot` extra.
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from measure import Row, duration, hardware, ideal, once, print_table
from scipy import stats

import gpugbs
from gpugbs._gaussian_state import state_of
from gpugbs._methods.few_inputs.listing import all_patterns
from gpugbs._methods.options import Options
from gpugbs._methods.pairs import Pairs
from gpugbs._planning.cost import cost_of

BLUE, ORANGE, GREEN = "#1f6fb4", "#d95f02", "#1b9e77"
CURVES = {
    "brute force": {"method": "brute-force"},
    "marginal-polyspace": {"method": "marginal-polyspace"},
    "marginal": {"method": "marginal"},
    "marginal, collision-free": {"method": "marginal", "collision_free": True},
    "pairs": {"method": "pairs"},
}
LIMITS_HEADER = ["(n, m)", "Space", "The paper", "`marginal`", "`pairs`"]
# Each entry has n, m, whether it is collision-free, and the paper's hours with their machine.
LIMITS = [
    (18, 324, False, 10.5, "a laptop"),
    (18, 648, True, 5.7, "a laptop"),
    (20, 400, False, 36, "256 cores"),
    (30, 900, False, 4.78, "Sunway TaihuLight, predicted"),
    (30, 1800, True, 9.5, "Sunway TaihuLight, predicted"),
]
_LAST_SHOT_SECONDS = 1.0


def two_panels() -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    return figure, figure.subplots(1, 2)


def drawn_totals(squeezing: float, shots: int) -> Counter[int]:
    """Count how often `pairs` draws each total in 36 modes, without placing any photon."""
    method, drawn, start = Pairs(state_of(ideal(36, squeezing)), Options(), seed=1), Counter(), 0
    while start < shots:
        cost = cost_of(method, range(start, shots))
        drawn, start = drawn + cost.totals, cost.rest.start
    return drawn


def totals() -> Figure:
    """Plot the drawn totals against their exact distribution.

    Only the totals are drawn, since a whole shot of 100 photons is beyond any machine.
    """
    figure, panels = two_panels()
    for axes, r, top in zip(panels, (0.3423, 0.8814), (24, 100), strict=True):
        drawn = drawn_totals(r, 100_000)
        even = np.arange(0, top + 1, 2)
        axes.bar(even, [drawn[n] / 100_000 for n in even], 1.5, color=BLUE, label="100,000 draws")
        exact = stats.nbinom.pmf(even // 2, 18, 1 / np.cosh(r) ** 2)
        axes.plot(even, exact, "o", color=ORANGE, ms=3.5, label="exact")
        axes.set(title=f"m = 36, r = {r}", xlabel="total photons", ylabel="probability")
        axes.legend()
    return figure


def time_per_shot(photons: int, modes: int, **options: object) -> float:
    """Return the seconds for a shot, in a batch that takes about a second.

    Brute force is timed for a single shot, for which it lists all its patterns anew.
    """
    state = ideal(modes)

    def run(shots: int) -> float:
        return once(
            lambda: gpugbs.sample(state, shots, photons=photons, seed=1, device="cpu", **options)
        )

    if options["method"] == "brute-force":
        return run(1)
    gpugbs.sample(state, 1, photons=2, device="cpu", **options)  # This does the state's set-up.
    shots, time = 2, run(2)
    while time < 0.4 and shots < 65_536:
        shots *= 4
        time = run(shots)
    return time / shots


def times() -> Figure:
    """Plot each method's time against the photons, and print the fitted exponents.

    Each method runs until a shot takes about a second. The lines are fitted to the last third of
    the points, so they include polynomial factors. Brute force is worse than exponential.
    """
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes, fits = figure.subplots(), []
    time_per_shot(38, 100, method="pairs")  # This compiles the code for a shot on several threads.
    for name, options in CURVES.items():
        time_per_shot(4, 16, **options)  # This compiles.
        sizes, measured = [], []
        while not measured or measured[-1] < (0.2 if name == "brute force" else _LAST_SHOT_SECONDS):
            sizes.append(2 * len(sizes) + 2)
            measured.append(time_per_shot(sizes[-1], sizes[-1] ** 2, **options))
        fitted = slice(-max(2, round(len(sizes) / 3)), None)
        exponent, offset = np.polyfit(sizes[fitted], np.log2(measured[fitted]), 1)
        (line,) = axes.semilogy(
            sizes, measured, "o", ms=4, label=f"{name}: $2^{{{exponent:.2f}\\,n}}$"
        )
        span = np.array(sizes[fitted])
        axes.plot(span, 2 ** (offset + exponent * span), color=line.get_color())
        fits.append(
            [name, str(sizes[-1]), duration(measured[-1]), f"{exponent:.2f}, from n = {span[0]}"]
        )
    axes.set(xlabel="photons n, with m = n²", ylabel="seconds for each shot", title=hardware())
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=3)
    print_table(["Method", "Largest n", "Time there", "Fitted c in 2^(c·n)"], fits)
    return figure


def distribution() -> Figure:
    """Plot how −log p is distributed over three methods' samples, and in theory."""
    state, shots = ideal(16), 400_000
    chances = gpugbs.probability(state, all_patterns(16, 4).T, given_total=True)
    bins = np.arange(5.5, 17.01, 0.25)
    centres = (bins[1:] + bins[:-1]) / 2
    figure, panels = two_panels()
    for axes, scale in zip(panels, ("linear", "log"), strict=True):
        axes.stairs(
            np.histogram(-np.log(chances), bins, weights=chances)[0],
            bins,
            color="0.8",
            fill=True,
            label="theory",
        )
        axes.set(xlabel="−log p", ylabel="share of the samples", yscale=scale)
    styles = [("marginal", "o", BLUE), ("pairs", "+", GREEN), ("brute-force", "x", ORANGE)]
    for seed, (method, marker, colour) in enumerate(styles):
        samples = gpugbs.sample(state, shots, photons=4, method=method, seed=seed, device="cpu")
        surprise = -np.log(gpugbs.probability(state, samples, given_total=True))
        for axes in panels:
            shares = np.histogram(surprise, bins)[0] / shots
            axes.plot(centres, shares, marker, color=colour, ms=5, mfc="none", label=method)
    panels[0].legend()
    figure.suptitle("400,000 samples with n = 4, m = 16")
    return figure


def counts() -> Figure:
    """Plot how often each mode holds one photon, and how often several."""
    figure, panels = two_panels()
    for axes, r in zip(panels, (0.3423, 0.2), strict=True):
        samples, modes = gpugbs.sample(ideal(36, r), 300, seed=1, device="cpu"), np.arange(36)
        axes.bar(modes - 0.2, (samples == 1).sum(axis=0), 0.4, color=BLUE, label="one photon")
        axes.bar(modes + 0.2, (samples > 1).sum(axis=0), 0.4, color=ORANGE, label="several")
        axes.set(title=f"m = 36, r = {r}", xlabel="mode", ylabel="shots, of 300", ylim=(0, 52))
        axes.legend(ncols=2)
    return figure


def limits() -> Iterator[Row]:
    """Time the largest sizes that the paper reached or predicted."""
    time_per_shot(38, 100, method="pairs")  # This compiles the code for a shot on several threads.
    for n, m, collision_free, hours, machine in LIMITS:
        ours = [
            time_per_shot(n, m, collision_free=collision_free, method=method)
            for method in ("marginal", "pairs")
        ]
        space = "collision-free" if collision_free else "full"
        yield [f"({n}, {m:,})", space, f"{hours} hours on {machine}", *map(duration, ours)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(__file__).resolve().parents[1] / "docs" / "figures"
    parser.add_argument("--out", type=Path, default=default, help="the folder for the pictures")
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)
    print(hardware())
    for draw in (totals, distribution, counts, times):
        draw().savefig(folder / f"{draw.__name__}.png", dpi=100)
    print_table(LIMITS_HEADER, limits())


if __name__ == "__main__":
    main()
