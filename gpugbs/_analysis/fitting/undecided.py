"""Put into words what the data cannot decide, so that it stays near its given value."""

from collections import Counter

import numpy as np
from scipy.linalg import eigh

from gpugbs._analysis.fitting.model import OF_DETECTORS, OF_SOURCES
from gpugbs._analysis.fitting.parameters import Kind, Parameters
from gpugbs._analysis.fitting.search import Search
from gpugbs._core.types import Array

_UNDECIDED = 0.2  # the share of the prior's variance that is left, above which the prior matters
_PART = 0.03  # the share of a direction from which a kind of parameter counts as a part of it
_NO_WORSE, _WORSE = 4.0, 25.0  # in χ², so two and five standard errors
_MOST_LISTED = 8


def words_for(name: str) -> str:
    return name.replace("_", " ")


def owner_of(name: str) -> str:
    """Return what has a parameter of this name, or "" if there is only one such parameter."""
    return "source" if name in OF_SOURCES else "detector" if name in OF_DETECTORS else ""


def undecided(search: Search) -> list[str]:
    """Return a phrase for each thing that the data of a finished search cannot decide."""
    found = _flat_directions(search.parameters, search.linearised.curvature, search.precision)
    if (phases := search.parameters.kinds.get("phases")) is not None:
        # Behind a real matrix, the mirror image of the phases fits just as well.
        span, mirrored = phases.span, search.vector.copy()
        mirrored[span] = 2 * search.parameters.given[span] - mirrored[span]
        midway = (mirrored + search.vector) / 2
        if search.rise_of_cost(mirrored) < _NO_WORSE and search.rise_of_cost(midway) > _WORSE:
            found.append("whether the phases changed as stated, or all the other way")
    return found


def _flat_directions(parameters: Parameters, curvature: Array, precision: Array) -> list[str]:
    """Describe the directions in which the data's `curvature` adds little to the prior's.

    Parameters that have no effect by themselves are named. The other directions are generalised
    eigenvectors, and are told by the kinds of parameter that take part.
    """
    total = curvature + precision
    is_idle = precision.diagonal() > _UNDECIDED * total.diagonal()
    for places in parameters.gauges:  # a common phase is known to be flat, and is held fixed
        total[np.ix_(places, places)] += 100 / len(places)
        if len(places) == 1:
            is_idle[places] = False
    found = [
        _listed(kind, kind.places[is_idle[kind.span]])
        for kind in parameters.kinds.values()
        if is_idle[kind.span].any()
    ]
    if is_idle.all():
        return found
    rest = np.ix_(~is_idle, ~is_idle)
    flat = eigh(precision[rest], total[rest], subset_by_value=(_UNDECIDED, np.inf))[1]
    directions = np.zeros((len(total), flat.shape[1]))
    directions[~is_idle] = flat
    shares = directions * (precision @ directions)
    combinations: Counter[tuple[str, ...]] = Counter()
    for direction, share in zip(directions.T / parameters.widths, shares.T, strict=True):
        parts = {
            name: direction[kind.span]
            for name, kind in parameters.kinds.items()
            if share[kind.span].sum() > _PART * share.sum()
        }
        if (
            len(parts) > 1
            and all(map(_is_common, parts.values()))
            and _together(parts) not in found
        ):
            found.append(_together(parts))
        else:
            combinations[tuple(parts)] += 1
    for names, count in combinations.items():
        kinds = " and ".join(f"the {words_for(name)}" for name in names)
        found.append(f"{count} combination{'s' if count > 1 else ''} of {kinds}")
    return found


def _is_common(changes: Array) -> bool:
    """Tell whether the parameters of a kind move mostly together."""
    return bool(changes.mean() ** 2 > changes.var())


def _together(parts: dict[str, Array]) -> str:
    """Describe a direction in words such as "higher squeezing with lower transmission"."""
    first = next(iter(parts.values())).mean()
    words = [
        f"{'higher' if changes.mean() * first > 0 else 'lower'} {words_for(name)}"
        for name, changes in parts.items()
    ]
    return f"{words[0]} with {' and '.join(words[1:])}"


def _listed(kind: Kind, places: Array) -> str:
    """Name some parameters of a kind, such as "the phases of sources 2, 5"."""
    subject, owner = f"the {words_for(kind.name)}", owner_of(kind.name)
    if not owner or len(places) == len(kind.places):
        return subject
    numbers = ", ".join(map(str, places[:_MOST_LISTED]))
    if len(places) > _MOST_LISTED:
        numbers += f" and {len(places) - _MOST_LISTED} more"
    return f"{subject} of {owner}{'s' if len(places) > 1 else ''} {numbers}"
