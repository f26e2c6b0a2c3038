"""The exact probabilities of patterns and totals, and their tables.

Start at `readings.py`, which chooses the algorithm for each pattern. `totals.py` does that for the
sums of the readings. The modules share these words:

- A *reading* is what one detector reports, and a *pattern* s has a reading for each detector.
- The *weight* of a pattern is p(s)/p(0), its probability over that of the vacuum.
- A detector is *dark* if it reports nothing. Its *dark counts* are false counts without light.
- A *gauge* is a factor near 1 that cancels exactly but changes every rounding. If a value comes out
  the same with another gauge, rounding has not spoilt it (see `_matrices/twice.py`).
- *Work* is an estimate of time, in complex multiply-adds (see `_backends/tasks/task.py`). The
  numerical factors in the estimates are empirical weights.
- A state has *internal modes* if several of its modes, such as colours, share the detectors.
  `state.routing` says how, and is None if each mode has a detector of its own.
- A `Readout` describes the detectors (see `_measurement/detectors.py`). Its `most` is the largest
  reading, and its `pixels` the number of pixels in one detector.

The symbols are those of `gpugbs._states`:

- The *excess* X = (cov − I)/2 is the quadratures' covariance above the vacuum's, at ħ = 2, and the
  *centre* d is half of their mean.
- B pairs photons, C makes the state mixed, and the *loops* γ displace it. They are defined by
  ⟨0|exp(z·a)·ρ·exp(w·a†)|0⟩ ∝ exp(zᵀBz/2 + zᵀCw + wᵀB̄w/2 + γᵀz + γ̄ᵀw).
- P[i, a] is the probability that a photon of the internal mode a goes to detector i.
"""
