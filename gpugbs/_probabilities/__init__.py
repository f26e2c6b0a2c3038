"""Hafnians, permanents, and the exact probabilities that are made of them.

For probabilities, start at `readings.py`, which chooses an algorithm for each kind of state and
detector. The modules share these words:

- A *reading* is what one detector reports, and a *pattern* s has a reading for each detector.
- The *weight* of a pattern is p(s)/p(0), its probability over that of the vacuum.
- A detector is *dark* if it reports nothing. Its *dark counts* are false counts without light.
- A *gauge* is a factor near 1 that cancels exactly but changes every rounding. If a value comes out
  the same with another gauge, rounding has not spoilt it.
- *Work* is an estimate of time. `CORE_RATE` in `_backends/tasks/task.py` is one core's work in a
second.

The symbols X, d, B, C, γ and P are those of `gpugbs._states`.
"""
