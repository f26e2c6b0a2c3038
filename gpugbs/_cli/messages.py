"""Print messages on stderr, with the library's argument names turned into flags."""

import re
import sys
from collections.abc import Iterable

from gpugbs._core.option import plain
from gpugbs._methods.options import all_options

_RENAMED = {"cov": "covariance", "adjacency": "graph"}  # arguments whose flags have other names
# The arguments that messages may name, beside the options of a run.
_ARGUMENTS = (
    "adjacency cov displacement hbar matrix mean modes order seed shots squeezing transmission "
    "mean_photons mean_clicks given_total unitary_seed two_mode light thermalisation "
    "indistinguishability scale"
)


_HERALD = re.compile(r"\bherald=([{\[][\d:, \[\]]*[}\]])")  # as a dict, or as a record has it


def _argument_pattern() -> re.Pattern[str]:
    """Return a pattern for the three ways in which the library's messages name an argument.

    The name may come before an equals sign (group 1, with a quoted value or True in group 2). It
    may hold an underscore (group 3). Or it may be a plain word where the sentence shows that the
    argument is meant, as in "squeezing must" (group 4).
    """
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
    """Return the message with flags in place of Python's names.

    Words that the user `typed`, such as a file's name, stay as they are.
    """
    pattern, message = _argument_pattern(), _HERALD.sub(_as_herald_flag, message)
    kept = [re.escape(word) for word in typed if pattern.search(word) and word[0] != "-"]
    parts = re.split(f"({'|'.join(kept)})", message) if kept else [message]
    parts[::2] = [pattern.sub(_as_flag, part) for part in parts[::2]]
    return "".join(parts)


def _as_herald_flag(match: re.Match[str]) -> str:
    return "--herald " + ",".join(map("=".join, re.findall(r"(\d+)[:,] (\d+)", match[1])))


def _as_flag(match: re.Match[str]) -> str:
    """Return the flag for a match of `_argument_pattern`, with its value if it takes one."""
    flag = flag_for(match[1] or match[3] or match[4])
    is_bare = match[1] is None or match[2] == "True"
    if is_bare or (not match[2] and match.string[match.end() : match.end() + 1] in " ,"):
        return flag
    value = match[2].strip("'")
    return f"{flag} {value}"
