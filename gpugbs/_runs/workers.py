"""Where a run's batches are drawn: in this process, under an executor, or on a Dask cluster."""

import math
import pickle
import threading
import time
import uuid
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any

Call = Callable[..., Any]

_RUNS_PER_WORKER = 4
_LIST_SECONDS = 1.0  # for which a list of Dask workers is trusted
_received: dict[str, Any] = {}  # on a worker: the objects of its latest runs
_received_lock = threading.Lock()


class Workers:
    """Calls function(shared, *arguments) in this process."""

    def __init__(self, shared: Any) -> None:
        self.shared = shared

    def count(self) -> int:
        """The tasks that can run at once."""
        return 1

    def machines(self) -> int:
        return self.count()

    def map(self, function: Call, arguments: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        """The results in order."""
        for each in arguments:
            yield function(self.shared, *each)

    def call(self, function: Call, *arguments: Any) -> Any:
        """One call, on the worker with the least memory where that can be told."""
        (result,) = self.map(function, [arguments])
        return result


class _Remote(Workers):
    def __init__(self, shared: Any, executor: Any) -> None:
        self.executor, self.payload, self.token = executor, pickle.dumps(shared), uuid.uuid4().hex

    def submit(self, function: Call, arguments: tuple[Any, ...]) -> Any:
        raise NotImplementedError

    def collect(self, pending: deque[Any]) -> Any:
        """Wait for the oldest result."""
        return pending.popleft().result()

    def map(self, function: Call, arguments: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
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


def _run_with_shared(
    token: str, payload: bytes | None, function: Call, arguments: tuple[Any, ...]
) -> Any:
    with _received_lock:
        if token not in _received:
            if payload is None:
                raise _NotReceived
            _received[token] = pickle.loads(payload)
            for old in list(_received)[:-_RUNS_PER_WORKER]:
                del _received[old]
        shared = _received[token]
    return function(shared, *arguments)


class _Executor(_Remote):
    """An executor cannot address a worker, so a task carries the state only if one asks for it."""

    def __init__(self, shared: Any, executor: Any) -> None:
        super().__init__(shared, executor)
        self.calls: dict[Future[Any], tuple[Call, tuple[Any, ...]]] = {}
        self.unsent = self.count() + 2  # the first two calls, then one task for each worker

    def count(self) -> int:
        return int(getattr(self.executor, "_max_workers", None) or 8)

    def submit(self, function: Call, arguments: tuple[Any, ...]) -> Future[Any]:
        payload = self.payload if self.unsent else None
        self.unsent = max(0, self.unsent - 1)
        future = self.executor.submit(_run_with_shared, self.token, payload, function, arguments)
        self.calls[future] = function, arguments
        return future

    def collect(self, pending: deque[Any]) -> Any:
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
    """The pickle is a task's result, so Dask copies it to each worker once, and can rebuild it.

    The object itself could not travel on, once it has opened a worker's back end.
    """

    def __init__(self, shared: Any, client: Any) -> None:
        super().__init__(shared, client)
        self._known: dict[str, int] = {}
        self._asked = 0.0
        self._running: list[tuple[str | None, Any]] = []
        with warnings.catch_warnings():
            # Scattering would avoid this warning, but scattered data dies with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            self.held = client.submit(bytes, self.payload, pure=False)

    def _threads(self) -> dict[str, int]:
        """The threads of each worker. They are asked for anew, since workers come and go."""
        if not self._known or time.monotonic() - self._asked > _LIST_SECONDS:
            self._known, self._asked = self.executor.nthreads(), time.monotonic()
        return self._known

    def count(self) -> int:
        return max(2, sum(self._threads().values()))

    def machines(self) -> int:
        return max(1, len(self._threads()))

    def submit(self, function: Call, arguments: tuple[Any, ...], worker: str | None = None) -> Any:
        """Send a call to the idlest worker. Dask would prefer the one that holds the pickle."""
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

    def call(self, function: Call, *arguments: Any) -> Any:
        limits = self.executor.run(_memory_limit, on_error="ignore")
        return self.submit(function, arguments, min(limits, key=limits.get, default=None)).result()


def _memory_limit(dask_worker: Any) -> float:
    return dask_worker.memory_manager.memory_limit or math.inf


def workers_for(shared: Any, executor: Any) -> Workers:
    if executor is None:
        return Workers(shared)
    if hasattr(executor, "scheduler_info"):
        return _Dask(shared, executor)
    if hasattr(executor, "submit"):
        return _Executor(shared, executor)
    raise ValueError(
        "executor must be a concurrent.futures executor or a Dask client, "
        f"not {type(executor).__name__}"
    )
