"""A state keeps its set-ups, but they neither keep it alive nor travel with it to a worker."""

import gc
import pickle
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import ideal

from gpugbs import sample
from gpugbs._gaussian_state import state_of
from gpugbs._states.cache import Cache

RUNS = [
    {"method": "pairs"},
    {"method": "brute-force", "max_photons": 2, "herald": {0: 0}},
    {"method": "rotation", "photons": 4},
    {"method": "chain", "herald": {0: 1}},
    {"method": "clicks", "detector": "threshold"},
    {"method": "cavity"},
    {"method": "mps", "bond": 4},
]


@pytest.mark.parametrize("options", RUNS, ids=lambda options: options["method"])
def test_a_sampled_state_is_freed_without_the_garbage_collector(options):
    sample(ideal(18, 0.1), 2, seed=1, **options)  # compiling makes circles of references
    gc.disable()
    try:
        state = ideal(18, 0.1)
        sample(state, 2, seed=1, **options)
        alive = weakref.ref(state_of(state))
        del state
        assert alive() is None
    finally:
        gc.enable()


def test_a_pickled_state_leaves_its_cache_behind():
    state = state_of(ideal(4, 0.1))
    state.cache.get("large", lambda: np.zeros(10**6))
    assert len(pickled := pickle.dumps(state)) < 10**5
    assert pickle.loads(pickled).cache.get("large", lambda: "made anew") == "made anew"


def test_a_slot_keeps_the_value_of_its_latest_key():
    cache, values = Cache(), iter(range(9))
    assert [cache.get("slot", values.__next__, key) for key in "aabba"] == [0, 0, 1, 1, 2]


def test_threads_share_one_set_up_and_may_use_other_slots_meanwhile():
    cache, all_started = Cache(), threading.Barrier(3, timeout=60)
    with ThreadPoolExecutor(6) as pool:

        def set_up():
            return [pool.submit(cache.get, "other", object).result(timeout=60)]

        def ask(_):
            all_started.wait()
            return cache.get("slot", set_up)

        assert len({id(each) for each in list(pool.map(ask, range(3)))}) == 1
