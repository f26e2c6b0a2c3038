"""Format times, amounts of memory and error figures for messages to the user."""

DAY = 86_400  # seconds
# These are the units with their lengths in seconds, largest first. A year has 365.25 days.
_TIMES: list[tuple[str, float]] = [
    ("years", 31_557_600),
    ("days", DAY),
    ("hours", 3600),
    ("minutes", 60),
]


def format_seconds(seconds: float) -> str:
    """Return a time with two significant digits, in the largest unit that it has two of.

    So 90 seconds stay "90 seconds", and 150 become "2.5 minutes". A time below a millisecond is
    given in microseconds.
    """
    name, size = next((unit for unit in _TIMES if seconds >= 2 * unit[1]), ("seconds", 1))
    if 0 < seconds < 1e-3:
        name, size = "microseconds", 1e-6
    # The inner format rounds to two digits, and the outer one writes 120 in place of 1.2e+02.
    return f"{float(f'{seconds / size:.2g}'):g} {name}"


def counted(count: int, noun: str) -> str:
    """Return a number with its noun, such as "1 mode" or "3 modes"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def format_bytes(count: float) -> str:
    """Return an amount of memory with three significant digits, such as "1.5 GiB"."""
    units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"]
    for power, unit in enumerate(units):
        # The unit changes before 1024, since whatever rounds to 1000 would need a fourth digit.
        if count < 999.5 * 1024**power:
            return f"{count / 1024**power:.3g} {unit}"
    # Beyond the last unit only the power of ten is given, which is the number of digits less one.
    return f"10^{len(str(int(count))) - 1} bytes"


def format_figures(error: dict[str, float], form: str) -> str:
    """Put the error figures of an approximate method into words, joined by "and".

    `error` maps each figure's name to its value, and `form` is a template with places for the two.
    So {"discarded_weight": 0.0123} and "the {} is {}" give "the discarded weight is 0.012".
    """
    return " and ".join(form.format(name.replace("_", " "), f"{error[name]:.2g}") for name in error)
