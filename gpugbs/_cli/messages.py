"""What the command line says on stderr."""

import re
import sys
from collections.abc import Iterable

# The library's messages name its arguments in three ways, each of which is turned into a flag.
_RENAMED = {"cov": "covariance", "adjacency": "graph"}
_WORDS = (
    "adjacency|bond|clicks|cov|detector|device|displacement|hbar|matrix|mean|memory|method|modes|"
    "order|photons|precision|seed|shots|squeezing|threads|transmission"
)
_JOINED = "max_photons|mean_photons|max_clicks|mean_clicks|collision_free|given_total|unitary_seed"
_ARGUMENT = re.compile(
    rf"(?<![\w/.-])(?:({_WORDS}|{_JOINED})=(True\b|'[\w-]+'|)"  # photons=4
    rf"|({_JOINED})\b(?!\.\w)"  # a name that is no English word
    rf"|(?:^|(?<=without )|(?<=[;:] ))({_WORDS})(?= must| is | was | looks| amplifies|, which))"
)


def say(message: object) -> None:
    print(f"gpugbs: {message}", file=sys.stderr, flush=True)


def with_flags(message: str, typed: Iterable[str]) -> str:
    """The message with flags in place of Python's names. What the user typed stays as it is."""
    kept = [re.escape(word) for word in typed if _ARGUMENT.search(word) and word[0] != "-"]
    parts = re.split(f"({'|'.join(kept)})", message) if kept else [message]
    parts[::2] = [_ARGUMENT.sub(_as_flag, part) for part in parts[::2]]
    return "".join(parts)


def _as_flag(match: re.Match[str]) -> str:
    name = match[1] or match[3] or match[4]
    flag = "--" + _RENAMED.get(name, name).replace("_", "-")
    is_bare = match[1] is None or match[2] == "True"
    if is_bare or (not match[2] and match.string[match.end() : match.end() + 1] in " ,"):
        return flag
    return f"{flag} {match[2].strip(chr(39))}"
