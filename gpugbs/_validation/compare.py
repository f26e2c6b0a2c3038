"""Compare patterns with a state."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from gpugbs import _checks
from gpugbs._errors import CapacityError
from gpugbs._methods.options import Options
from gpugbs._methods.total_first.inputs import check_total
from gpugbs._probabilities import dark, phase_space
from gpugbs._probabilities.patterns import MAX_LISTED_TOTAL, probability
from gpugbs._runs.run import Run
from gpugbs._states.state import GaussianState, check_state
from gpugbs._types import Array
from gpugbs._validation import cumulants, expectations, slopes, statistics
from gpugbs._validation.check import THRESHOLD, Check
from gpugbs._validation.report import ValidationReport

_REFERENCE_SEED = 0x76616C6964617465  # unlikely to be the seed of the samples under test
_REFERENCE_SHOTS, _LEAST_REFERENCE_SHOTS, _REFERENCE_WORK = 200_000, 100, 6e10
_SCORED_SHOTS = 2000
_TAIL_SHOTS = 1000  # simulated to judge the totals of a small set
_SCORED_TOTALS = {"pure": 20, "mixed": 10, "threshold": 18}
_SCORED_TERMS = 1 << 23  # in all torontonians of the samples together
_MOST_DRAWS = 200_000  # in phase space
_ENTRIES_AT_ONCE = 1 << 22
_MODES_IN_TRIPLES = 320


def validate(
    state: GaussianState,
    samples: ArrayLike,
    *,
    photons: int | None = None,
    max_photons: int | None = None,
    collision_free: bool = False,
    detector: str = "pnr",
    clicks: int | None = None,
    max_clicks: int | None = None,
) -> ValidationReport:
    """Test whether patterns (shots × modes) could have come from a state.

    It compares each mode's mean, the cumulants of pairs and of triples, the distribution of the
    total and, for small totals, the log-probabilities. The keywords are the conditions that the
    samples were drawn under, as for `sample`.
    """
    options = Options(
        photons,
        max_photons,
        collision_free,
        detector,
        device="cpu",
        clicks=clicks,
        max_clicks=max_clicks,
    )
    check_state(state)
    patterns = _checks.patterns("samples", samples, state.modes, detector)
    if patterns.ndim != 2 or not len(patterns):
        raise ValueError(f"samples must be shots × modes with a shot or more, not {patterns.shape}")
    check_total(state, options)  # these two refuse conditions that cannot be met
    options.accepted_clicks(state)
    comparison = _Comparison(state, patterns, options)
    means, pairs = comparison.moments()
    checks = [means, _with_slope(pairs, comparison.pair_fit()), comparison.third_order()]
    checks += [comparison.total(), comparison.log_probabilities()]
    if options.largest_total is not None or options.condition:
        checks.insert(0, comparison.conditions())
    return ValidationReport(len(patterns), checks)


def _chunks(patterns: Array, dtype: DTypeLike = float) -> Iterator[Array]:
    rows = max(1, _ENTRIES_AT_ONCE // patterns.shape[1])
    return (patterns[at : at + rows].astype(dtype) for at in range(0, len(patterns), rows))


def _shuffled_rows(patterns: Array) -> Array:
    """The rows in a random order that depends on what they hold, and not on where they stand."""
    generator = np.random.default_rng(_REFERENCE_SEED)
    salt = generator.integers(1 << 64, size=patterns.shape[1], dtype=np.uint64)
    hashes = np.concatenate([chunk @ salt for chunk in _chunks(patterns, np.uint64)])
    return generator.permutation(hashes.argsort(kind="stable"))


def _averages(patterns: Array) -> tuple[Array, Array, Array]:
    """⟨sᵢ⟩, ⟨sᵢsⱼ⟩ and ⟨sᵢ²sⱼ²⟩."""
    products = np.zeros((2, patterns.shape[1], patterns.shape[1]))
    for chunk in _chunks(patterns):
        squares = chunk**2
        products += [chunk.T @ chunk, squares.T @ squares]
    return patterns.mean(axis=0), products[0] / len(patterns), products[1] / len(patterns)


def _histograms(first: Array, second: Array) -> tuple[Array, Array]:
    size = max(first.max(), second.max()) + 1
    return np.bincount(first, minlength=size), np.bincount(second, minlength=size)


def _relative(observed: Array, expected: Array) -> str:
    size = np.linalg.norm(expected)
    return f"{np.linalg.norm(observed - expected) / size:.2%} rms" if size else "none expected"


def _check(
    name: str,
    sigma: float,
    shots: int,
    detail: str,
    observed: Array | None = None,
    expected: Array | None = None,
) -> Check:
    """A score that rests on the samples' own variance can hardly pass √shots."""
    return Check(
        name, sigma, detail, observed, expected, sigma < THRESHOLD and shots <= THRESHOLD**2
    )


def _with_slope(check: Check, fit: slopes.Fit | None) -> Check:
    if fit is None or math.isnan(fit.slope):
        return check
    sigma = max(check.sigma or 0.0, fit.sigma)
    detail = f"slope {fit.slope:.3f} +- {fit.error:.3f}, {check.detail}"
    return check._replace(sigma=sigma, detail=detail, slope=(fit.slope, fit.error))


def _relative_covariance(means: Array, products: Array) -> Array:
    lit = means > 1e-100
    scales = np.where(lit, 1 / np.where(lit, means, 1), 0)
    return (products - np.outer(means, means)) * np.outer(scales, scales)


class _Comparison:
    def __init__(self, state: GaussianState, patterns: Array, options: Options) -> None:
        self.state, self.options = state, options
        self.patterns, self.totals = patterns, patterns.sum(axis=1, dtype=np.int64)
        self.order = _shuffled_rows(patterns)  # a check that takes only some rows takes the first

    def _simulate(self, options: Options, shots: int, needed: bool) -> Array | None:
        """Exact samples for what has no closed form: as many as some seconds' work allows."""
        least = min(shots, _LEAST_REFERENCE_SHOTS)
        try:
            run = Run(self.state, options, shots, _REFERENCE_SEED)
            affordable = run.shots_within(_REFERENCE_WORK)
            if affordable < least and not needed:
                return None
            return np.concatenate([patterns for _, patterns in run.batches(max(least, affordable))])
        except CapacityError:
            if needed:
                raise
            return None

    @cached_property
    def exact(self) -> tuple[Array, Array] | None:
        return expectations.exact_moments(self.state, self.options)

    @cached_property
    def reference(self) -> Array | None:
        shots = min(len(self.patterns), _REFERENCE_SHOTS)
        return self._simulate(self.options, shots, needed=self.exact is None)

    def conditions(self) -> Check:
        options, broken = self.options, np.zeros(len(self.patterns), dtype=bool)
        if options.largest_total is not None:
            broken |= self.totals > options.largest_total
        if options.photons is not None and (options.detector == "pnr" or options.collision_free):
            broken |= self.totals != options.photons
        if options.collision_free:
            broken |= self.patterns.max(axis=1) > 1
        if options.most_clicks is not None:
            broken |= ~np.isin(self.totals, options.accepted_clicks(self.state))
        if not broken.any():
            return Check("conditions", 0.0, "every pattern meets them")
        detail = f"{broken.sum()} patterns break them, first in row {broken.argmax() + 1}"
        return Check("conditions", np.inf, detail)

    def moments(self) -> list[Check]:
        pairs = np.triu_indices(self.state.modes, 1)
        if self.exact is None:
            assert self.reference is not None
            shots = len(self.reference)
            means, products, squares = _averages(self.patterns[self.order[:shots]])
            model_means, model_products, model_squares = _averages(self.reference)
            first = (means, products.diagonal(), model_means, model_products.diagonal())
            second = (products, squares, model_products, model_squares)
            mean_scores = statistics.two_sample_scores(*first, shots)
            pair_scores = statistics.two_sample_scores(*second, shots)[pairs]
            origin = f", against {shots} simulated shots"
        else:
            shots, (model_means, model_products), origin = len(self.patterns), self.exact, ""
            means, products, squares = _averages(self.patterns)
            first = (means, products.diagonal(), model_means, model_products.diagonal())
            mean_scores = statistics.scores(*first, shots)
            # ⟨s²⟩/⟨s⟩ is how many photons come at once.
            bursts = model_products.diagonal() / np.maximum(model_means, 1e-300)
            least_squares = np.abs(model_products) * np.outer(bursts, bursts)
            spreads: Array | float = 0.0  # a product of clicks is its own square
            if self.options.detector == "pnr":  # to first order, relative fluctuations add
                relative = _relative_covariance(*self.exact)
                spreads = np.add.outer(relative.diagonal(), relative.diagonal()) + 2 * relative
            second = (products, squares, model_products, least_squares)
            pair_scores = statistics.scores(*second, shots, spreads)
            pair_scores = np.append(pair_scores[pairs], self._matched_score(*self.exact))
        covariance = (products - np.outer(means, means))[pairs]
        model_covariance = (model_products - np.outer(model_means, model_means))[pairs]
        return [
            _check(
                name, statistics.largest_sigma(z), shots, _relative(seen, due) + origin, seen, due
            )
            for name, z, seen, due in [
                ("means", mean_scores, means, model_means),
                ("correlations", pair_scores, covariance, model_covariance),
            ]
        ]

    @property
    def is_free(self) -> bool:
        has_limit = expectations.effective_limit(self.state, self.options) is not None
        return not (has_limit or self.options.condition)

    def pair_fit(self) -> slopes.Fit | None:
        free = Options(detector=self.options.detector)
        moments = self.exact or expectations.exact_moments(self.state, free)
        assert moments is not None
        covariance = moments[1] - np.outer(moments[0], moments[0])
        expected = covariance[np.triu_indices(self.state.modes, 1)]
        if len(self.patterns) < slopes.LEAST_SHOTS or not slopes.can_be_fitted(expected):
            return None
        if self.exact is None:
            assert self.reference is not None
            return slopes.against_reference(self.patterns, self.order, 2, expected, self.reference)
        return slopes.against_state(self.patterns, self.order, 2, expected, covariance.diagonal())

    def third_order(self) -> Check:
        """All triples at once, by their slope. Of very many modes, it takes the brightest."""
        name, shots, moments = "third order", len(self.patterns), self.state._moments
        if shots < slopes.LEAST_SHOTS:
            return Check(name, None, "too few shots")
        modes = np.sort((-moments.mean_counts()).argsort(kind="stable")[:_MODES_IN_TRIPLES])
        patterns, origin = self.patterns, ""
        if len(modes) < self.state.modes:
            patterns, moments = patterns[:, modes], moments.reduced(modes)
            origin = f" of the {len(modes)} brightest modes"
        is_counting = self.options.detector == "pnr"
        expected = cumulants.of_counts(moments) if is_counting else cumulants.of_clicks(moments)
        if not slopes.can_be_fitted(expected):
            return Check(name, None, "the unconditioned state has no such cumulants")
        if self.is_free:
            covariance = moments.count_covariance() if is_counting else moments.click_covariance()
            fit = slopes.against_state(patterns, self.order, 3, expected, covariance.diagonal())
        elif self.reference is None:
            return Check(name, None, "too large to simulate under these conditions")
        else:
            shots, reference = len(self.reference), self.reference[:, modes]
            fit = slopes.against_reference(patterns, self.order, 3, expected, reference)
            origin += f", against {shots} simulated shots"
        detail = f"over {len(expected)} triple{'s' * (len(expected) > 1)}{origin}"
        return _with_slope(_check(name, fit.sigma, shots, detail, fit.observed, fit.expected), fit)

    def _matched_score(self, means: Array, products: Array) -> Array:
        """All pairs at once, each weighted by how much more it should fire than chance would have
        it. This finds missing interference long before any single pair shows it.
        """
        weights = np.maximum(1 - np.outer(means, means) / np.maximum(products, 1e-300), 0)
        weights[np.diag_indices_from(weights)] = 0
        weights **= 2
        sums = np.concatenate([((c @ weights) * c).sum(axis=1) for c in _chunks(self.patterns)])
        expected, least_square = (weights * products).sum(), 2 * (weights**2 * products).sum()
        shares = (weights * products).sum(axis=1) / max(expected, 1e-300)
        spread = 4 * shares @ _relative_covariance(means, products) @ shares
        squares = (sums**2).mean()
        return statistics.scores(sums.mean(), squares, expected, least_square, len(sums), spread)

    def _click_numbers(self) -> tuple[Array, float] | None:
        """Their distribution, and how many shots it is worth, if it beats simulated shots."""
        options, moments, shots = self.options, self.state._moments, len(self.patterns)
        if (
            options.detector != "threshold"
            or options.largest_total is not None
            or options.collision_free
        ):
            return None
        accepted = np.isin(np.arange(self.state.modes + 1), options.accepted_clicks(self.state))
        if dark.can_be_listed(moments):
            chances = dark.click_numbers(moments) * accepted
            return (chances / chances.sum(), np.inf) if chances.sum() > 1e-6 else None
        if not accepted.all() or (self.reference is not None and len(self.reference) >= shots):
            return None
        estimate = phase_space.estimate(
            moments, min(10_000 + 2 * shots, _MOST_DRAWS), _REFERENCE_SEED
        )
        if not estimate.is_reliable:
            return None
        chances = estimate.probabilities.clip(0)
        return chances / chances.sum(), statistics.worth_in_shots(
            chances, estimate.covariance, shots
        )

    def total(self) -> Check:
        totals, simulated, origin = np.minimum(self.totals, MAX_LISTED_TOTAL), None, ""
        if self.options.detector == "pnr" and not self.options.collision_free:
            observed = np.append(np.bincount(totals), 0)
            expected = expectations.total_distribution(self.state, self.options, len(observed) - 1)
            sigma = statistics.histogram_sigma(observed, expected * len(totals))
            if self.state._holds_pairs_only and observed[1::2].any():
                sigma, origin = np.inf, ", and odd totals are impossible"
        elif (known := self._click_numbers()) is not None:
            expected, draws = known
            observed = np.bincount(totals, minlength=len(expected))
            # The estimate's own noise counts like that of so many more shots.
            weight = 1 / (1 + len(totals) / draws)
            sigma = statistics.histogram_sigma(weight * observed, weight * len(totals) * expected)
            if draws < np.inf:
                simulated, origin = round(draws), ", against an estimate in phase space"
        elif self.reference is not None:
            totals, reference = totals[self.order[: len(self.reference)]], self.reference
            observed, counts = _histograms(totals, reference.sum(axis=1))
            sigma = statistics.histogram_sigma(observed, counts, both_sampled=True)
            if sigma is None and len(totals) < _LEAST_REFERENCE_SHOTS:
                more = self._simulate(self.options, _TAIL_SHOTS, needed=False)
                reference = reference if more is None else more
                observed, counts = _histograms(totals, reference.sum(axis=1))
            simulated = len(reference)
            expected, origin = counts / simulated, f", against {simulated} simulated shots"
        else:
            assert self.exact is not None
            mean, square = self.exact[0].sum(), self.exact[1].sum()
            z = statistics.scores(totals.mean(), (totals**2.0).mean(), mean, square, len(totals))
            detail = f"mean {totals.mean():.4g} for {mean:.4g}; too large to compare in full"
            return _check("total", statistics.largest_sigma(np.array(z)), len(totals), detail)
        too_few = False
        if sigma is None:
            sigma = statistics.tail_sigma(observed, expected, simulated)
            too_few = sigma < THRESHOLD and expected.max() < 1  # a fixed total has one bin anyway
        observed = observed / len(totals)
        detail = f"{np.abs(observed - expected).sum() / 2:.2%} variation distance{origin}"
        return Check("total", sigma, detail, observed, expected, too_few)

    def log_probabilities(self) -> Check:
        """Exact samples are more probable, on average, than those of a mock-up."""
        name, options = "log-probability", self.options
        kind = "pure" if self.state._is_pure else "mixed"
        top = _SCORED_TOTALS["threshold" if options.detector == "threshold" else kind]
        rows = self.order[((self.totals > 0) & (self.totals <= top))[self.order]][:_SCORED_SHOTS]
        if options.detector == "threshold":
            rows = rows[(2.0 ** self.totals[rows]).cumsum() <= _SCORED_TERMS]
        pool = None
        if len(rows) and options.detector == "threshold":
            pool = self.reference
        elif len(rows) and (options.photons or 0) <= top:
            small = replace(options, max_photons=min(top, options.largest_total or top))
            pool = self._simulate(
                small, min(4 * _SCORED_SHOTS, 200 + 8 * len(self.patterns)), needed=False
            )
        if pool is None:
            cause = (
                "the state is too large to simulate" if len(rows) else f"no totals of 1 to {top}"
            )
            return Check(name, None, cause)
        scores = self._log_probabilities(self.patterns[rows])
        impossible = np.isinf(scores)
        if impossible.any() and options.detector == "pnr":
            first = rows[impossible].min() + 1
            return Check(
                name, np.inf, f"{impossible.sum()} patterns are impossible, first in row {first}"
            )
        # Each pattern is paired with a simulated one of the same total.
        own, simulated, pool_totals = [], [], pool.sum(axis=1)
        for total in np.unique(self.totals[rows]):
            mine, theirs = scores[self.totals[rows] == total], pool[pool_totals == total]
            own.append(mine[: len(theirs)])
            simulated.append(self._log_probabilities(theirs[: len(mine)]))
        observed, expected = (np.maximum(np.concatenate(part), -700) for part in (own, simulated))
        if not len(observed):
            return Check(name, None, "too few shots: no simulated pattern has the same total")
        gaps = observed - expected
        sigma = abs(gaps.sum()) / np.sqrt((gaps**2).sum() + 1e-12 * len(gaps))
        detail = f"{gaps.mean():+.3f} per pattern, over {len(gaps)} with totals up to {top}"
        return _check(name, float(sigma), len(gaps), detail, observed, expected)

    def _log_probabilities(self, patterns: Array) -> Array:
        counting = self.options.detector == "pnr"
        state = self.state
        if self.state._unstated is not None and not counting:
            state = GaussianState._of(self.state._given)  # any strength gives a fair score
        with np.errstate(divide="ignore"):
            return np.log(
                probability(state, patterns, given_total=counting, detector=self.options.detector)
            )
