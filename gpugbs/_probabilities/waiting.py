"""Tell the user when a probability will take long."""

from gpugbs._backends.tasks.task import CORE_RATE
from gpugbs._core.errors import notify, tell_terminal
from gpugbs._core.units import format_seconds

_NOTICEABLE, _LONG = 10.0, 600.0  # seconds, both chosen


def announce(work: float) -> None:
    """Announce a noticeable wait on a terminal, and a long one everywhere, as a warning.

    `work` is in complex multiply-adds, of which one core does CORE_RATE in a second.
    """
    if (seconds := work / CORE_RATE["double"]) > _NOTICEABLE:
        say = notify if seconds > _LONG else tell_terminal
        say(f"these probabilities take about {format_seconds(seconds)} of one CPU core's time")
