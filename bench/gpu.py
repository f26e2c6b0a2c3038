"""The GPU beside the CPU path, in results per second."""

from collections.abc import Callable, Iterator
from functools import partial

from measure import Row, figure, ideal, once, seconds, symmetric

import gpugbs
from gpugbs._backends.cuda import discovery

HEADER = ["Work", "CPU, per second", "GPU, double", "GPU, single", "Aim"]
_METHODS = {
    18: ["pairs", "rotation", "marginal", "marginal-polyspace"],
    24: ["pairs", "rotation", "marginal"],
    30: ["pairs", "rotation", "marginal"],
    40: ["pairs", "rotation"],
}
_PUBLISHED = {16: 32_400, 20: 1414}  # gbskernels' best rates, on an A100 and an RTX 4090


def _has_gpu() -> bool:
    try:
        discovery.import_cupy()
    except gpugbs.DeviceError:
        return False
    return True


def _rate(run: Callable[..., object], most: int, **options: str) -> float:
    """Grow the batch until it takes about half a second."""
    count, time = 1, once(partial(run, 1, **options))
    if time > 30:
        return 1 / time
    while count < most and once(partial(run, count, **options)) < 0.2:
        count = min(4 * count, most)
    return count / seconds(partial(run, count, **options), budget=1)


def _row(work: str, run: Callable[..., object], most: int, aim: Callable[[float], str]) -> Row:
    cpu = _rate(run, most, device="cpu")
    gpu = [
        figure(_rate(run, most, device="cuda", precision=precision))
        if _has_gpu()
        else "not measured"
        for precision in ("double", "single")
    ]
    return [work, figure(cpu), *gpu, aim(cpu)]


def rows() -> Iterator[Row]:
    for n, published in _PUBLISHED.items():
        stacks = {"cpu": symmetric(1 << 15, n)}
        if _has_gpu():
            stacks["cuda"] = discovery.import_cupy()[0].asarray(stacks["cpu"])

        def hafnians(count: int, stacks: dict = stacks, **options: str) -> object:
            return gpugbs.hafnian(stacks[options["device"]][:count], **options)

        yield _row(f"{n}×{n} hafnians", hafnians, 1 << 15, lambda _, p=published: figure(100 * p))
    for n, methods in _METHODS.items():
        state = ideal(n * n)
        for method in methods:
            shots = partial(gpugbs.sample, state, photons=n, method=method, seed=1)
            has_aim = (n, method) == (30, "pairs")
            work = f"`{method}`, n = {n}, m = {n * n:,}"
            yield _row(work, shots, 1 << 16, lambda cpu, a=has_aim: figure(20 * cpu) if a else "")
