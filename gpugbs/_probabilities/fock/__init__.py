"""States in the basis of photon numbers, given a herald, and the recurrence behind them.

`recurrence.py` fills a table of a Gaussian's Taylor coefficients. `levels.py` calls it once for
each reading of some detectors, and so skips the entries that no detector can tell apart.
`request.py` checks the user's arguments, `accuracy.py` the result's digits, and `states.py` has the
public functions. `jacobian.py` serves `gpugbs.autodiff`.

A *herald* is the condition that some modes have given readings, and the other modes are *kept*.
`response.py` relates a detector's count of photons to its reading.
"""
