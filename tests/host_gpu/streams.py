"""CUDA's streams, with all work put off for as long as the rules allow.

Nothing runs until the host waits, and then only the work of the stream that it waits for. So the
host finds garbage if it reads too early, and so does a stream that relies on another.
"""

import threading
from collections import Counter, defaultdict, deque


class Streams:
    """The steps that each stream has still to take. A stream is known by its number."""

    def __init__(self):
        self.lock = threading.RLock()
        self.waits = 0  # how often the host has had to wait for work
        self._steps, self._done, self._retired = defaultdict(deque), Counter(), []

    def enqueue(self, stream, action):
        with self.lock:
            self._steps[stream].append(action)

    def retire(self, stream, spoil):
        """Spoil a freed array as soon as its own stream could reuse it, if any work may still look.

        `spoil` holds the array's memory, which is kept until all that work is done.
        """
        with self.lock:
            if not self._has_work():
                return
            self._retired.append(spoil)
            if self._steps[stream]:
                self._steps[stream].append(spoil)
            else:
                spoil()

    def _has_work(self):
        return any(list(self._steps.values()))

    def mark(self, stream):
        """Return what stands for an event that is recorded now."""
        with self.lock:
            return stream, self._done[stream] + len(self._steps[stream])

    def has_reached(self, mark):
        return self._done[mark[0]] >= mark[1]

    def synchronize(self, stream):
        with self.lock:
            steps = self._steps[stream]
            self.waits += bool(steps)
            while steps:
                action, steps[0] = steps[0], None  # a step counts as work while it runs
                try:
                    if action:
                        action()
                finally:
                    steps.popleft()
                    self._done[stream] += 1
            if not self._has_work():
                self._retired.clear()

    def synchronize_all(self):
        for stream in list(self._steps):
            self.synchronize(stream)
