"""Where a run's batches are drawn: in this process, under an executor, or on a Dask cluster.

The check of the memory asks one worker. On Dask that is the one with the smallest `memory_limit`,
of which a run uses at most 90%. A worker with several threads draws only as many large shots at
once as it has room for. A shot that does not fit one worker is split over all of them, and the
client needs 256 MiB to coordinate them. A worker of another release is refused, whenever it joins.

On Dask, a run waits for its first worker, and then up to a minute while others keep joining. Later
ones get their share too. If workers close, the others repeat their tasks, and if none is left, the
run waits for a new one. A task that keeps killing its workers ends the run with `KilledWorker`.

The *client* is the process that started the run, and a *release* is a version of gpugbs. The
numbers of runs and seconds below are chosen. They affect only waits and memory, and never a shot.

A *shot* is one sample, and a *batch* is the shots of one call. A `Run` plans the batches and checks
the memory. This module only carries its calls to the workers, so the limits on memory above are
kept by its callers.
"""

import importlib
import math
import pickle
import threading
import time
import uuid
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import psutil

from gpugbs import _version

Call = Callable[..., Any]

_RUNS_PER_WORKER = 4  # a worker keeps the shared objects of so many runs
_LIST_SECONDS = 1.0  # a list of Dask workers is trusted for this long
_POLL_SECONDS = 0.2  # the pause between two looks for new workers
# More workers are expected while the youngest one's process is this young, but not for ever.
_GATHERING_SECONDS, _MOST_GATHERING_SECONDS = 8.0, 60.0
_received: dict[str, Any] = {}  # on a worker: the shared objects of its latest runs, by token
_received_lock = threading.Lock()


class Workers:
    """Calls function(shared, *arguments) in this process. Subclasses do so in other processes.

    `shared` is the one large object that all calls of a run need. It holds the state.
    """

    def __init__(self, shared: Any) -> None:
        self.shared = shared

    def count(self) -> int:
        """Return how many calls can run at once."""
        return 1

    def machines(self) -> int:
        """Return how many workers share the run, which divides its predicted time."""
        return self.count()

    def map(self, function: Call, arguments: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        """Call the function with each tuple of arguments, and yield the results in order."""
        for each in arguments:
            yield function(self.shared, *each)

    def call(self, function: Call, *arguments: Any) -> Any:
        """Make one call, on the worker with the least memory if that is known."""
        (result,) = self.map(function, [arguments])
        return result


class _Remote(Workers):
    """Workers in other processes, to which the shared object travels as a pickle, the *payload*.

    `token` is a random name for this run, under which a worker keeps the object once it has
    unpickled it. The client keeps only the payload, so this class has no attribute `shared`.
    """

    def __init__(self, shared: Any, executor: Any) -> None:
        self.executor, self.token = executor, uuid.uuid4().hex
        # A worker must be able to read the release without unpickling the rest.
        self.payload = pickle.dumps((_version.__version__, pickle.dumps(shared)))

    def submit(self, function: Call, arguments: tuple[Any, ...]) -> Any:
        """Start function(shared, *arguments) on a worker, and return a handle for `collect`.

        The handle must have a method `cancel`.
        """
        raise NotImplementedError

    def collect(self, pending: deque[Any]) -> Any:
        """Wait for the oldest of the pending calls, remove it, and return its result."""
        return pending.popleft().result()

    def map(self, function: Call, arguments: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        """Do as `Workers.map`, with several calls under way at once.

        Up to three calls are pending for each that can run, a chosen margin that keeps the workers
        busy while the oldest result is awaited. Those that are still pending when the caller stops
        are cancelled.
        """
        pending: deque[Any] = deque()  # bounded, so that memory does not grow with the run
        try:
            for each in arguments:
                pending.append(self.submit(function, each))
                if len(pending) >= 3 * self.count():
                    yield self.collect(pending)
            while pending:
                yield self.collect(pending)
        finally:
            for future in pending:
                future.cancel()


class _NotReceived(Exception):
    """The worker has not been sent this run's shared object yet."""


def _require_same_release(worker: str, found: str | None, wanted: str) -> None:
    """Refuse a worker of another release, which could draw other shots from the same seed."""
    if found != wanted:
        has = "no gpugbs" if found is None else f"gpugbs {found}"
        raise ValueError(f"{worker} has {has}, but this run needs gpugbs {wanted} on every worker")


def _run_with_shared(
    token: str, payload: bytes | None, function: Call, arguments: tuple[Any, ...]
) -> Any:
    """On a worker, call function(shared, *arguments). The payload is unpickled only once."""
    with _received_lock:
        if token not in _received:
            if payload is None:
                raise _NotReceived
            release, pickled = pickle.loads(payload)
            _require_same_release("a worker", _version.__version__, release)
            _received[token] = pickle.loads(pickled)
            for old in list(_received)[:-_RUNS_PER_WORKER]:  # a dict lists its oldest keys first
                del _received[old]
        shared = _received[token]
    return function(shared, *arguments)


class _Executor(_Remote):
    """The workers of a `concurrent.futures` executor.

    An executor cannot address a particular worker. So the first few calls carry the payload. If a
    later one reaches a worker that lacks it, that call is sent again with it.
    """

    def __init__(self, shared: Any, executor: Any) -> None:
        super().__init__(shared, executor)
        # The function and arguments of each pending call are kept, in case it must be sent again.
        self.calls: dict[Future[Any], tuple[Call, tuple[Any, ...]]] = {}
        # So many further calls carry the payload. A `Run` begins with two calls, which check it and
        # ask for the free memory. After those, there is one for each worker.
        self.unsent = self.count() + 2

    def count(self) -> int:
        # Executors have no public count of their workers, so 8 is a guess for those without this.
        return int(getattr(self.executor, "_max_workers", None) or 8)

    def submit(self, function: Call, arguments: tuple[Any, ...]) -> Future[Any]:
        payload = self.payload if self.unsent else None
        self.unsent = max(0, self.unsent - 1)
        future = self.executor.submit(_run_with_shared, self.token, payload, function, arguments)
        self.calls[future] = function, arguments
        return future

    def collect(self, pending: deque[Any]) -> Any:
        """Return the oldest result. If its worker lacked the payload, repeat the call with it."""
        while True:
            try:
                result = pending[0].result()
            except _NotReceived:
                self.unsent = 1
                pending[0] = self.submit(*self.calls.pop(pending[0]))
            else:
                del self.calls[pending.popleft()]
                return result


class _Dask(_Remote):
    """The workers of a Dask cluster.

    The payload is held as a task's result, so Dask copies it to each worker once, and can rebuild
    it if a worker is lost. It stays pickled, because the shared object could not travel on once it
    has opened a worker's back end, which is its handle on the CPU or GPU that computes the shots.

    Here `executor` is Dask's client. Its `submit` queues a task. Its `run` calls a function at once
    on every worker, or on those named, and returns the results by address. With `on_error`, a
    worker's error is left out ("ignore") or stands as its result ("return").
    """

    def __init__(self, shared: Any, client: Any) -> None:
        super().__init__(shared, client)
        self._known: dict[str, int] = {}  # the threads of each worker, by its address
        self._asked = 0.0  # when that list was fetched, by `time.monotonic`
        # For each call that may still be running, this has the worker that it was sent to, and its
        # future.
        self._running: list[tuple[str | None, Any]] = []
        self._release_is_checked: set[str] = set()  # the addresses of workers that have passed
        # This comes first, since a cluster that adapts its size to the load starts no worker
        # without a task.
        self._hold_payload()
        self._await_workers()

    def _hold_payload(self) -> None:
        """Put the payload on the cluster, as the result of a task that just returns it.

        A call that has the future `held` as an argument receives the payload in its place.
        `pure=False` keeps Dask from taking a task for an earlier one with equal arguments.
        """
        with warnings.catch_warnings():
            # Dask warns of a task with a large argument. Sending the data straight to a worker, by
            # `scatter`, would avoid this warning, but such data dies with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            self.held = self.executor.submit(bytes, self.payload, pure=False)

    def _requested(self) -> int:
        """Return how many workers the client's own cluster has asked for, or 0 if it has none."""
        # A cluster's `plan` is the set of those workers. A client that was given only an address
        # has None as its cluster.
        return len(getattr(self.executor.cluster, "plan", ()))

    def _await_workers(self) -> None:
        """Wait for a first worker, and then for the others that are starting with it.

        The run is planned for the number of machines, and for the smallest one's memory.
        """
        while not self._threads(afresh=True):
            time.sleep(_POLL_SECONDS)
        end = time.monotonic() + _MOST_GATHERING_SECONDS
        # The wait is over once all requested workers have come. It also ends when even the youngest
        # is no longer new, which is the only sign if the number is unknown (0).
        while not 0 < self._requested() <= len(self._threads(afresh=True)):
            starts = self.executor.run(_seconds_since_start, on_error="ignore").values()
            if min(starts, default=0) > _GATHERING_SECONDS or time.monotonic() > end:
                break
            time.sleep(_POLL_SECONDS)

    def _threads(self, afresh: bool = False) -> dict[str, int]:
        """Return the threads of each worker, and refuse any newcomer that has another release.

        The keys are the workers' addresses. A recent answer is reused, unless it is wanted
        `afresh`.
        """
        if afresh or not self._known or time.monotonic() - self._asked > _LIST_SECONDS:
            self._known, self._asked = self.executor.nthreads(), time.monotonic()
            if newcomers := list(self._known.keys() - self._release_is_checked):
                self._check_releases(newcomers)
        return self._known

    def _check_releases(self, workers: list[str]) -> None:
        """Refuse any of these workers that lacks gpugbs, or has another release.

        One that cannot be reached stays unchecked, and is asked again with the next list of
        workers.
        """
        # A lambda travels whole, so it also runs on a worker whose release lacks this code.
        found = self.executor.run(
            lambda: importlib.import_module("gpugbs").__version__,
            workers=workers,
            on_error="return",
        )
        for address, release in found.items():
            if isinstance(release, str | ImportError):  # any other error is a lost connection
                named = release if isinstance(release, str) else None
                _require_same_release(f"the worker at {address}", named, _version.__version__)
                self._release_is_checked.add(address)

    def count(self) -> int:
        """Count the threads of all workers.

        Callers need a positive number even while no worker is there. Any would do, and the floor of
        2 is simply chosen.
        """
        return max(2, sum(self._threads().values()))

    def machines(self) -> int:
        """Count the workers, with those that still wait in a batch system's queue."""
        return max(1, len(self._threads()), self._requested())

    def submit(
        self, function: Call, arguments: tuple[Any, ...], worker: str | None = None
    ) -> "_DaskCall":
        """Do as `_Remote.submit`, and prefer the worker at the address `worker` if one is given."""
        return _DaskCall(function, arguments, self._send(function, arguments, worker))

    def _send(self, function: Call, arguments: tuple[Any, ...], worker: str | None = None) -> Any:
        """Send a call to the idlest worker. Dask would prefer the one that holds the pickle.

        The idlest has the fewest running calls for each of its threads. If `worker` is given, that
        one is taken instead. The result is Dask's future.
        """
        self._running = [each for each in self._running if not each[1].done()]
        threads, load = self._threads(), Counter(address for address, _ in self._running)
        worker = worker or min(threads, key=lambda name: load[name] / threads[name], default=None)
        # If that worker is lost or slow, another takes the task.
        placement = {"workers": [worker], "allow_other_workers": True} if worker else {}
        future = self.executor.submit(
            _run_with_shared, self.token, self.held, function, arguments, pure=False, **placement
        )
        self._running.append((worker, future))
        return future

    def collect(self, pending: deque[Any]) -> Any:
        """Wait for the oldest result, and meanwhile repeat the calls that Dask has given up on.

        The loop wakes regularly to look at all pending calls. It ends when the oldest has finished,
        is cancelled, or has failed for good, and in the last two cases `result` raises its error.
        """
        from distributed import wait

        oldest = pending[0]
        while oldest.future.status != "finished":
            with suppress(TimeoutError):
                wait(oldest.future, timeout=_LIST_SECONDS)
            if oldest.future.status == "cancelled":
                break
            failed = [call for call in pending if call.future.status == "error"]
            workers = len(self._threads(afresh=bool(failed)))
            # The oldest call has been repeated, and no worker is left, so it may be what ended
            # them. The run then fails, where it would otherwise wait for a new worker.
            if oldest.loss is not None and not workers:
                raise oldest.loss
            is_repeated = {call: self._repeat(call, workers) for call in failed}
            if not is_repeated.get(oldest, True):
                break
        return pending.popleft().future.result()

    def _repeat(self, call: "_DaskCall", workers: int) -> bool:
        """Send a failed call again if its workers were lost, and return whether it was sent.

        Dask blames a task for the fourth worker that ends under it, though a batch system may
        just be closing one after another. A call is repeated for as long as the cluster shrinks.
        One that does kill its workers ends the run when they restart, or when none is left.

        `workers` is the number of workers that are left. If the task that holds the payload has
        failed too, it is made again.
        """
        from distributed import KilledWorker

        error = call.future.exception()
        if not isinstance(error, KilledWorker) or workers >= call.workers_at_loss:
            return False
        if self.held.status == "error":
            self._hold_payload()
        call.loss, call.workers_at_loss = error, workers
        call.future = self._send(call.function, call.arguments)
        return True

    def call(self, function: Call, *arguments: Any) -> Any:
        """Make one call on the worker with the least memory, since what fits there fits on all."""
        limits = self.executor.run(_memory_limit, on_error="ignore")
        smallest = min(limits, key=limits.get, default=None)
        return self.collect(deque([self.submit(function, arguments, smallest)]))


@dataclass(eq=False)
class _DaskCall:
    """A call that was sent to a Dask cluster, with what it takes to send it again."""

    function: Call
    arguments: tuple[Any, ...]
    future: Any
    loss: Exception | None = None  # the error with which Dask last gave up on the call
    workers_at_loss: float = math.inf  # how many workers were left then

    def cancel(self) -> None:
        self.future.cancel()


def _seconds_since_start() -> float:
    """On a worker, return the age of its process."""
    return time.time() - psutil.Process().create_time()


def _memory_limit(dask_worker: Any) -> float:
    """On a worker, return its limit in bytes, or infinity if it has none.

    Dask passes the worker itself to an argument with the name `dask_worker`.
    """
    return dask_worker.memory_manager.memory_limit or math.inf


def workers_for(shared: Any, executor: Any) -> Workers:
    """Return the kind of `Workers` that suits this executor, which may be None."""
    if executor is None:
        return Workers(shared)
    # A Dask client has `submit` too, so it is recognised first, and without importing Dask.
    if hasattr(executor, "scheduler_info"):
        return _Dask(shared, executor)
    if hasattr(executor, "submit"):
        return _Executor(shared, executor)
    raise ValueError(
        "executor must be a concurrent.futures executor or a Dask client, "
        f"not {type(executor).__name__}"
    )
