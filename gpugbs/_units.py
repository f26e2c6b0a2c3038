"""Bytes, seconds and errors, as people read them."""

DAY = 86_400
_TIMES = [("years", 31_557_600), ("days", DAY), ("hours", 3600), ("minutes", 60)]


def format_seconds(seconds: float) -> str:
    name, size = next((unit for unit in _TIMES if seconds >= 2 * unit[1]), ("seconds", 1))
    return f"{float(f'{seconds / size:.2g}'):g} {name}"


def format_bytes(count: float) -> str:
    units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"]
    for power, unit in enumerate(units):
        if count < 1000 * 1024**power:
            return f"{count / 1024**power:.3g} {unit}"
    return f"10^{len(str(int(count))) - 1} bytes"


def format_figures(error: dict[str, float], form: str) -> str:
    """A stated error in words. `form` has places for each figure's name and value."""
    return " and ".join(form.format(name.replace("_", " "), f"{error[name]:.2g}") for name in error)
