"""Draw a validation report, with a panel and its residuals for each telling check.

A `Panel` has an entry for each point: `of` says what it belongs to, such as a mode, and `errors`
are the standard errors of `observed` − `expected` (`evidence/panel.py`). A panel is drawn on its
`axes`, with those differences, the *residuals*, on a `strip` beneath. `STATE` is the colour of the
state's values. The thresholds and sizes here are chosen for the look of the figure.

A `Check` is one test of the samples against the state. It fails at a deviation of `THRESHOLD`
standard errors, which is 5. The *cumulants* are those of the readings of two, three or four
different modes, and for two they are covariances. For them, a check's `slope` is the pair of the
fitted slope of the measured values against the state's, which should be 1, and that slope's error.
A *reading* is what a detector reports, and a shot's *total* is the sum of its readings.

`draw_points(axes, x, y)` draws dots. `draw_residuals(strip, x, residuals, errors)` draws the
residuals in units of their errors, or as they are if the errors are None.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpugbs._analysis.evidence import figures
from gpugbs._analysis.evidence.figures import STATE, draw_points, draw_residuals
from gpugbs._analysis.evidence.panel import Panel
from gpugbs._analysis.validation.check import THRESHOLD, Check
from gpugbs._analysis.validation.slopes import with_error
from gpugbs._core.types import Array

# These are the checks that compare cumulants, each with the title of its panel.
_CUMULANTS = {
    "correlations": "covariances",
    "third order": "third order",
    "fourth order": "fourth order",
}
_NOISY = 1 / 3  # a cloud that scatters by this share of its largest cumulants shows no line
_FEW_PATTERNS = 100  # a histogram of fewer log-probabilities has no shape
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def draw(
    checks: list[Check], panels: Mapping[str, Panel], shots: int, rivals: Mapping[str, Array]
) -> Any:
    """Return a figure of the panels that have something to show.

    `rivals` has the distribution of the total for other kinds of light (see `evidence/rivals.py`).
    """
    drawn = [check for check in checks if check.name in panels]
    if not drawn:
        raise ValueError("there is nothing to plot, since no check could compare anything")
    # If no panel is telling, the first is drawn all the same, so that there is a figure.
    drawn = [check for check in drawn if _is_telling(check, panels[check.name])] or drawn[:1]
    drawn.sort(key=lambda check: check.name == "total")  # the last panel may be a wide one
    # `cells` makes a figure of two columns, with a place for each panel. If their number is odd,
    # the last place spans both columns.
    figure, places = figures.cells(len(drawn))
    curves: dict[str, Any] = {}
    for index, (check, place) in enumerate(zip(drawn, places, strict=True)):
        panel = panels[check.name]
        if check.name == "total":
            # This draws the histogram of the totals beside the laws of the state and the rivals.
            # `curves` has the rivals' lines by name, for the legend.
            axes, curves = figures.draw_total(figure, place, panel, shots, rivals)
            title = "totals"
        else:
            axes, strip = figures.with_residuals(figure, place)
            if check.name in _CUMULANTS:
                title = _cumulants(axes, strip, panel, check)
            else:
                title = (_means if check.name == "means" else _log_probability)(axes, strip, panel)
        # The title gets a letter by its index, as in "(a) means".
        figures.entitle(axes, index, title)
    figures.add_legend(figure, curves)
    return figure


def _is_telling(check: Check, panel: Panel) -> bool:
    """Tell whether a panel shows a disagreement, or else more than noise."""
    slope, error = check.slope
    if not len(panel.observed):
        return False
    # A slope far from 1 is shown even if the check has passed, as one without a verdict always
    # does. A check without a slope has NaN here, which compares as false. A panel without expected
    # values is a histogram of the totals whose law is unknown, and is shown as it is.
    if not check.passed or abs(slope - 1) > THRESHOLD * error or panel.expected is None:
        return True
    if check.name in _CUMULANTS:
        # The rms residual is set against the rms of the largest tenth of the state's cumulants.
        largest = np.sort(panel.expected**2)[-1 - len(panel.expected) // 10 :]
        return bool(np.mean((panel.observed - panel.expected) ** 2) < _NOISY**2 * largest.mean())
    if check.name == "log-probability" and panel.observed.sum() < _FEW_PATTERNS:
        return False
    # What remains besides the means is a histogram, which needs more than one filled bin.
    return check.name == "means" or len(np.flatnonzero(panel.observed)) > 1


def _means(axes: Any, strip: Any, panel: Panel) -> str:
    """Draw the mean of each mode, and return the panel's title."""
    assert panel.expected is not None
    edges = np.arange(len(panel.of) + 1) - 0.5
    axes.stairs(panel.expected, edges, baseline=None, color=STATE, linewidth=0.8)
    draw_points(axes, panel.of, panel.observed)
    axes.set_ylabel("mean reading")
    axes.set_ylim(0, 1.08 * max(panel.observed.max(), panel.expected.max(), 1e-9))
    draw_residuals(strip, panel.of, panel.observed - panel.expected, panel.errors)
    strip.set_xlabel("mode")
    strip.xaxis.get_major_locator().set_params(integer=True)
    return "means"


def _cumulants(axes: Any, strip: Any, panel: Panel, check: Check) -> str:
    """Draw the samples' cumulants against the state's, and return the panel's title."""
    assert panel.expected is not None
    size = max(np.abs(panel.expected).max(), np.abs(panel.observed).max(), 1e-30)
    # Very small or large values are shown in a unit 10^power that puts the largest between 10 and
    # 100.
    power = 0 if 0.1 <= size < 1000 else math.floor(math.log10(size)) - 1
    unit = f" / 10{str(power).translate(_SUPERSCRIPTS)}" if power else ""
    observed, expected = panel.observed / 10.0**power, panel.expected / 10.0**power
    kind = "covariance" if check.name == "correlations" else "cumulant"
    draw_points(axes, expected, observed)
    axes.axline((expected.mean(),) * 2, slope=1, color=STATE, linewidth=0.9)
    axes.set_ylabel(f"measured{unit}")
    axes.locator_params(nbins=5)
    errors = None if panel.errors is None else panel.errors / 10.0**power
    draw_residuals(strip, expected, observed - expected, errors)
    strip.set_xlabel(f"{kind} of the state{unit}")
    if errors is None:
        strip.set_ylabel(f"residual{unit}", fontsize="small")
    if math.isnan(check.slope[0]):
        return _CUMULANTS[check.name]
    # `with_error` writes the two as in "0.998 ± 0.004", with enough decimals to show the error.
    return f"{_CUMULANTS[check.name]}, slope {with_error(*check.slope, '±')}"


def _log_probability(axes: Any, strip: Any, panel: Panel) -> str:
    """Draw the histograms of measured and simulated log-probabilities, and return the title.

    Each pattern is binned by the logarithm of its probability in the state. `panel.of` has the
    bins' centres, and `expected` comes from simulated shots.
    """
    assert panel.expected is not None
    axes.step(panel.of, panel.expected, where="mid", color=STATE, linewidth=1.1)
    draw_points(axes, panel.of, panel.observed)
    axes.set_ylabel("patterns")
    draw_residuals(strip, panel.of, panel.observed - panel.expected, panel.errors)
    strip.set_xlabel("log-probability")
    return "probabilities of whole patterns"
