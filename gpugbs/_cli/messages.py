"""What the command line says on stderr."""

import re
import sys
from collections.abc import Iterable

from gpugbs._methods.options import all_options
from gpugbs._option import plain

# The library's messages name its arguments in three ways, each of which is turned into a flag.
_RENAMED = {"cov": "covariance", "adjacency": "graph"}
_ARGUMENTS = (
    "adjacency cov displacement hbar matrix mean modes order seed shots squeezing transmission "
    "mean_photons mean_clicks given_total unitary_seed two_mode light thermalisation "
    "indistinguishability scale"
)


_HERALD = re.compile(r"\bherald=([{\[][\d:, \[\]]*[}\]])")  # as a dict, or as a record has it


def _argument_pattern() -> re.Pattern[str]:
    names = [*_ARGUMENTS.split(), *(option.name for option in plain(all_options()))]
    words, joined = (
        "|".join(each for each in names if ("_" in each) == is_joined)
        for is_joined in (False, True)
    )
    return re.compile(
        rf"(?<![\w/.-])(?:({words}|{joined})=(True\b|'[\w-]+'|)"  # photons=4
        rf"|({joined})\b(?!\.\w)"  # a name that is no English word
        rf"|(?:^|(?<=without )|(?<=[;:] ))({words})(?= must| is | was | looks| amplifies|, which))"
    )


def flag_for(name: str) -> str:
    return "--" + _RENAMED.get(name, name).replace("_", "-")


def say(message: object) -> None:
    print(f"gpugbs: {message}", file=sys.stderr, flush=True)


def with_flags(message: str, typed: Iterable[str]) -> str:
    """The message with flags in place of Python's names. What the user typed stays as it is."""
    pattern, message = _argument_pattern(), _HERALD.sub(_as_herald_flag, message)
    kept = [re.escape(word) for word in typed if pattern.search(word) and word[0] != "-"]
    parts = re.split(f"({'|'.join(kept)})", message) if kept else [message]
    parts[::2] = [pattern.sub(_as_flag, part) for part in parts[::2]]
    return "".join(parts)


def _as_herald_flag(match: re.Match[str]) -> str:
    return "--herald " + ",".join(map("=".join, re.findall(r"(\d+)[:,] (\d+)", match[1])))


def _as_flag(match: re.Match[str]) -> str:
    flag = flag_for(match[1] or match[3] or match[4])
    is_bare = match[1] is None or match[2] == "True"
    if is_bare or (not match[2] and match.string[match.end() : match.end() + 1] in " ,"):
        return flag
    return f"{flag} {match[2].strip(chr(39))}"
