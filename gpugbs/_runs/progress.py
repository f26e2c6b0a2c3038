"""A run's patterns as a stream, with a progress bar."""

from collections.abc import Iterator
from typing import Any

from gpugbs._core.errors import out_of_memory
from gpugbs._core.types import Array
from gpugbs._planning.cost import Span
from gpugbs._runs.run import Run


def stream(
    run: Run, progress: bool, out: Array | None = None, stop: int | None = None, **style: Any
) -> Iterator[Array]:
    """Yield a run's patterns batch by batch, with a bar if `progress` is set.

    Each batch is shots × detectors. The stream ends before the shot `stop`, or with the run. If
    `out` is given, its row i also receives shot i. It must hold zeros, since a method may write
    only the counts that are not 0. `style` has keywords for tqdm.
    """
    stop = run.shots if stop is None else stop
    try:
        # The run draws its shots from `run.start` on, and yields pairs of a span, which says which
        # shots a batch holds, and their patterns.
        batches = run.batches(stop, out)
        shown = _with_bar(run, batches, stop, style) if progress else batches
        yield from (patterns for _, patterns in shown)
    except MemoryError as error:
        # The new error names the job, and is both a MemoryError and gpugbs's CapacityError.
        raise out_of_memory("sampling", error) from error


def _with_bar(
    run: Run, batches: Iterator[tuple[Span, Array]], stop: int, style: dict[str, Any]
) -> Iterator[tuple[Span, Array]]:
    """Pass the batches on, and advance a bar on stderr by the work of each.

    *Work* is a model of time (`_planning/cost.py`). A batch's `span` has its range of shots and
    their work. `run.cost.work` is that of all shots, and `run.work_after(i)` that of the shots from
    i on.
    """
    from tqdm import tqdm

    # The bar measures work rather than shots, which differ in cost by orders of magnitude.
    layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"
    unit = style.get("unit", "shots")
    beyond = run.work_after(stop)  # the work of the shots that are not to be drawn
    label, work = f"{run.start}/{stop} {unit}", run.cost.work - beyond
    # The total must not be 0. The smoothing is below tqdm's usual 0.3, so the remaining time rests
    # on more batches, and jumps less.
    with tqdm(desc=label, total=work or 1, bar_format=layout, smoothing=0.1, **style) as bar:
        for span, patterns in batches:
            bar.set_description_str(f"{span.stop}/{stop} {unit}", refresh=False)
            # Later shots are priced only as they come, so the total is corrected after each batch.
            bar.total = bar.n + span.work + max(0, run.work_after(span.stop) - beyond)
            bar.update(span.work)
            yield span, patterns
