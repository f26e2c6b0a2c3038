"""Parse the values of flags, in the forms in which people type them."""

import os
import re
from argparse import ArgumentTypeError
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from pathlib import Path


def text(value: str) -> str:
    """Refuse an empty value, which is most often a shell variable that was never set."""
    if not value.strip():
        raise ArgumentTypeError("the value is empty")
    return value


def path(value: str) -> Path:
    return Path(text(value))


def whole_number(value: str) -> int:
    """Parse an integer, which may also be written like 1e6."""
    try:
        # A Decimal keeps every digit, as a float would not. `adjusted` is its power of ten, which
        # is bounded so that a value like 1e999999999 does not become a huge integer.
        number = Decimal(text(value))
        if number.is_finite() and number.adjusted() < 1000 and number == int(number):
            return int(number)
    except InvalidOperation:
        pass
    raise ArgumentTypeError(f"{value!r} is not a whole number")


def whole_number_or_file(value: str) -> int | str:
    """Parse an integer, or return the name of a file if the value is no number at all."""
    try:
        float(text(value))
    except ValueError:
        return value
    return whole_number(value)


def size(value: str) -> int:
    """Parse a number of bytes, which may also be written like 8GB or 8GiB.

    The units kB to TB are powers of 1000, and KiB to TiB are powers of 1024. Case does not matter.
    """
    # The three groups are the number, the unit's prefix, and the "i" of a binary unit.
    match = re.fullmatch(
        r" *([0-9.]+(?:e\+?[0-9]{1,2})?) *(?:([kmgt])(i?)b|b?) *", text(value).lower()
    )
    with suppress(InvalidOperation):  # the pattern lets through a number like 1.2.3
        if match:
            power = " kmgt".index(match[2] or " ")
            return int(Decimal(match[1]) * (1024 if match[3] else 1000) ** power)
    raise ArgumentTypeError(f"{value!r} is not a size, like 8GB or 8GiB")


def mode_list(value: str) -> list[int]:
    return _whole_numbers(value, "a list of modes, like 0,2,5")


def total_list(value: str) -> list[int]:
    return _whole_numbers(value, "a list of totals, like 10,12 or 10-20")


def _whole_numbers(value: str, what: str) -> list[int]:
    """Parse a list like 0,2,5. It may hold ranges like 0-15, which include both ends.

    `what` describes the list in an error. The limit of seven digits bounds the length of a range.
    """
    one = r" *[0-9]{1,7}(-[0-9]{1,7})? *"
    # Each entry becomes a list of one number, or of a range's two ends.
    ranges = (
        [[int(end) for end in each.split("-")] for each in value.split(",")]
        if re.fullmatch(f"{one}(,{one})*", text(value))
        else []
    )
    if not ranges or any(ends[0] > ends[-1] for ends in ranges):
        raise ArgumentTypeError(f"{value!r} is not {what}")
    return [each for ends in ranges for each in range(ends[0], ends[-1] + 1)]


def herald(value: str) -> list[list[int]]:
    """Parse a list like 0=1,5=2 into pairs of a mode and its reading.

    A colon may stand for the equals sign. The limit of nine digits keeps each number within 32
    bits.
    """
    one = r" *[0-9]{1,9} *[=:] *[0-9]{1,9} *"
    if not re.fullmatch(f"{one}(,{one})*", text(value)):
        raise ArgumentTypeError(f"{value!r} is not a list of modes with readings, like 0=1,5=2")
    return [list(map(int, re.split("[=:]", each))) for each in value.split(",")]


def names(value: str) -> list[str]:
    """Parse a list of names, in which a hyphen stands for an underscore, as it does in flags."""
    return [name.strip().replace("-", "_") for name in text(value).split(",")]


def numbers_or_file(value: str) -> list[complex] | str:
    """Parse one number or several with commas between them, or else return a file's name.

    A value like 0,5 is refused, since its comma could be a decimal one.
    """
    cells = [cell.strip() for cell in text(value).split(",")]
    # A file's name may have commas too.
    if len(cells) > 1 and os.path.exists(value):
        return value
    if re.fullmatch(r"[+-]?\d+,\d+", value.strip()):
        raise ArgumentTypeError(
            f"{value!r} could be one number or two; write {value.replace(',', '.')} for one, "
            f"or {value.replace(',', '.0,')}.0 for two"
        )
    try:
        # Python writes the imaginary unit as j, and a final i is accepted for it.
        return [complex(re.sub(r"i$", "j", cell)) for cell in cells]
    except ValueError:
        if len(cells) > 1 and not all(cells):
            raise ArgumentTypeError(f"{value!r} has an empty entry") from None
        return value
