"""Put into words what the data cannot decide, so that it stays near its given value.

A fit minimises a cost, which is the data's χ² plus the term of a Gaussian prior about the given
parameters. Near the result both are quadratic, with the matrices `curvature` for the data and
`precision` for the prior. A *kind* is all parameters of one name, such as the phases. Its `span` is
its slice of the vector of parameters, and its `places` are the numbers of its sources or detectors.
The thresholds here are chosen, and affect only the wording of the result.

A `Search` holds the best parameters as its `vector`, and the model's linear approximation there as
`linearised`. Its `rise_of_cost` is the cost at other parameters less that at the best. `Parameters`
has the prior's centre as `given`, and its scale for each parameter as `widths`. OF_SOURCES and
OF_DETECTORS name the kinds that have a parameter for each source or detector.
"""

from collections import Counter

import numpy as np
from scipy.linalg import eigh

from gpugbs._analysis.fitting.model import OF_DETECTORS, OF_SOURCES
from gpugbs._analysis.fitting.parameters import Kind, Parameters
from gpugbs._analysis.fitting.search import Search
from gpugbs._core.types import Array

# A direction is undecided if the data leave more than this share of the prior's variance along it.
_UNDECIDED = 0.2
_PART = 0.03  # the share of a direction from which a kind of parameter counts as a part of it
# The cost counts as unchanged if it rises by less than the first, and as clearly higher beyond the
# second. They are the squares of two and of five standard errors.
_NO_WORSE, _WORSE = 4.0, 25.0
_MOST_LISTED = 8


def words_for(name: str) -> str:
    """Return a parameter's name as it is written in a sentence."""
    return name.replace("_", " ")


def owner_of(name: str) -> str:
    """Return what has a parameter of this name, or "" if there is only one such parameter."""
    return "source" if name in OF_SOURCES else "detector" if name in OF_DETECTORS else ""


def undecided(search: Search) -> list[str]:
    """Return a phrase for each thing that the data of a finished search cannot decide."""
    found = _flat_directions(search.parameters, search.linearised.curvature, search.precision)
    if (phases := search.parameters.kinds.get("phases")) is not None:
        # Complex conjugation of a state changes no count. If the matrix and the given sources are
        # real, it just mirrors the phases about their given values, so the mirror image fits
        # equally well. That is a second minimum, which the curvature cannot show. It is a separate
        # one only if the cost is clearly higher midway, at the given phases.
        span, mirrored = phases.span, search.vector.copy()
        mirrored[span] = 2 * search.parameters.given[span] - mirrored[span]
        midway = (mirrored + search.vector) / 2
        if search.rise_of_cost(mirrored) < _NO_WORSE and search.rise_of_cost(midway) > _WORSE:
            found.append("whether the phases changed as stated, or all the other way")
    return found


def _flat_directions(parameters: Parameters, curvature: Array, precision: Array) -> list[str]:
    """Describe the directions in which the data's `curvature` adds little to the prior's.

    Along a direction v, the data leave the share λ = vᵀ·precision·v/vᵀ·total·v of the prior's
    variance, where `total` is the sum of the two matrices. A parameter that exceeds `_UNDECIDED` by
    itself is *idle*, and is named. Among the rest, the flat directions are the generalised
    eigenvectors with such a λ. They are told by the kinds of parameter that take part.
    """
    total = curvature + precision
    is_idle = precision.diagonal() > _UNDECIDED * total.diagonal()
    # A gauge lists the phases of a set of sources without displacement. Turning all of them alike
    # changes no count, so their common part has no effect. The fit holds that fixed, so it is not
    # to be reported. Adding a curvature of 100 along it, where the prior has at most 1, makes it
    # look decided. A phase that is alone in its gauge is not reported as idle either. The prior's
    # bound of 1 comes from the phases' width, which is one radian.
    for places in parameters.gauges:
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
    # Each column holds the terms of vᵀ·precision·v. The prior couples no two kinds, so a kind's sum
    # of them is its part of the direction.
    shares = directions * (precision @ directions)
    combinations: Counter[tuple[str, ...]] = Counter()
    for direction, share in zip(directions.T / parameters.widths, shares.T, strict=True):
        # These are the moves of the kinds that take part, in widths of the prior. If several kinds
        # each move as a whole, the direction gets a phrase. Otherwise it is only counted.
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
    """Tell whether the parameters of a kind move together, by more than they move apart."""
    return bool(changes.mean() ** 2 > changes.var())


def _together(parts: dict[str, Array]) -> str:
    """Describe a direction in words such as "higher squeezing with lower transmission".

    `parts` holds the moves of each kind. A direction has no sign, so the first kind is called
    higher.
    """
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
