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
    """Yield the patterns of `run.batches`, with a bar if `progress` is set. `style` is for tqdm."""
    stop = run.shots if stop is None else stop
    try:
        batches = run.batches(stop, out)
        shown = _with_bar(run, batches, stop, style) if progress else batches
        yield from (patterns for _, patterns in shown)
    except MemoryError as error:
        raise out_of_memory("sampling", error) from error


def _with_bar(
    run: Run, batches: Iterator[tuple[Span, Array]], stop: int, style: dict[str, Any]
) -> Iterator[tuple[Span, Array]]:
    from tqdm import tqdm

    # The bar measures work rather than shots, which differ in cost by orders of magnitude.
    layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"
    unit = style.get("unit", "shots")
    beyond = run.work_after(stop)
    label, work = f"{run.start}/{stop} {unit}", run.cost.work - beyond
    with tqdm(desc=label, total=work or 1, bar_format=layout, smoothing=0.1, **style) as bar:
        for span, patterns in batches:
            bar.set_description_str(f"{span.stop}/{stop} {unit}", refresh=False)
            # Later shots are priced only as they come, so the total is corrected after each batch.
            bar.total = bar.n + span.work + max(0, run.work_after(span.stop) - beyond)
            bar.update(span.work)
            yield span, patterns
