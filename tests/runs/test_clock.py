"""Whether a seeded run is refused, and which shots it draws, never depends on the clock."""

import itertools
import time

import pytest
from circuits import heralded_sources
from helpers import ideal, slow

import gpugbs
from gpugbs import CapacityError
from gpugbs._backends import bounded
from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._planning import trial


def outcomes(monkeypatch, job):
    """Return what the job gives if a nanosecond passes between looks at a clock, and if an hour."""
    monkeypatch.setattr(bounded, "_MOST_TIMED", 4)  # a still clock would time hafnians for long
    found = []
    for step in (1e-9, 3600.0):
        with monkeypatch.context() as patch:
            for clock in ("monotonic", "perf_counter", "process_time", "time"):
                patch.setattr(time, clock, itertools.count(1.0, step).__next__)
            try:
                found.append(job())
            except CapacityError as error:
                found.append(str(error).partition(";")[0])  # the advice gives measured times
    return found


def test_a_trial_run_waits_as_long_on_any_clock(monkeypatch):
    """This herald is met once in about 40,000 attempts, far beyond the trial's first thousand."""

    def job():
        return gpugbs.sample(ideal(4, 0.1), 1, herald={0: 3}, method="pairs", seed=1).tolist()

    still, racing = outcomes(monkeypatch, job)
    assert still == racing and still[0][0] == 3


def test_a_trial_run_gives_up_alike_on_any_clock(monkeypatch):
    monkeypatch.setattr(trial, "MOST_WORK", 1e8)

    def job():
        return gpugbs.sample(ideal(4, 0.1), 1, herald={0: 12}, method="pairs", seed=1)

    still, racing = outcomes(monkeypatch, job)
    assert still == racing and "too rare" in still


def test_eight_heralded_photons_are_sampled_on_any_clock(monkeypatch):
    state, herald = heralded_sources(8, 8, 0.1), dict.fromkeys(range(8), 1)
    still, racing = outcomes(
        monkeypatch, lambda: gpugbs.sample(state, 2, herald=herald, seed=1).tolist()
    )
    assert still == racing and [sum(shot) for shot in still] == [16, 16]


@pytest.mark.parametrize(("photons", "is_refused"), [(62, False), slow(76, True)])
def test_a_split_shot_is_judged_alike_on_any_clock(photons, is_refused, monkeypatch):
    monkeypatch.setattr(CpuBackend, "memory", lambda _: 8 << 30)

    def job():
        gpugbs.sample_batches(ideal(600, 0.34), 1, photons=photons, threads=1, seed=1)
        return "started"

    still, racing = outcomes(monkeypatch, job)
    assert still == racing and (still != "started") == is_refused
