"""CUDA's streams, with all work put off for as long as the rules allow.

Nothing runs until the host waits, and then only the work that this wait needs. Where several
streams could go on, the one with the lowest number does, or the highest if `reverse` is set. So a
missing dependency between two streams shows in at least one of the two orders.
"""

import threading
from collections import Counter, defaultdict, deque


class Streams:
    """A *mark* is a stream's number with a count of its steps, and stands for a recorded event."""

    def __init__(self, reverse=False):
        self.reverse, self.lock = reverse, threading.RLock()
        self.waits = 0  # how often the host has had to wait for work
        self._steps, self._queued, self._done = defaultdict(deque), Counter(), Counter()
        self._retired = []

    def enqueue(self, stream, action=None, after=None):
        """Add a step, which calls `action` once the mark `after` is reached."""
        with self.lock:
            self._steps[stream].append((action, after, True))
            self._queued[stream] += 1

    def retire(self, stream, spoil):
        """Let a freed array's stream spoil it. Its memory lasts as long as any work is queued."""
        with self.lock:
            if self._done != self._queued:
                self._retired.append(spoil)
                self._steps[stream].append((spoil, None, False))
                self._queued[stream] += 1

    def mark(self, stream):
        return stream, self._queued[stream]

    def has_reached(self, mark):
        return mark is None or self._done[mark[0]] >= mark[1]

    def synchronize(self, stream):
        self._finish([stream])

    def synchronize_all(self):
        self._finish(list(self._steps))

    def _finish(self, streams):
        with self.lock:
            needed, marks, is_work = Counter(), list(map(self.mark, streams)), False
            for stream, count in marks:  # the list grows by what these steps wait for
                if count > needed[stream]:
                    needed[stream] = count
                    steps = list(self._steps[stream])[: max(0, count - self._done[stream])]
                    marks += [after for _, after, _ in steps if after]
                    is_work |= any(counts for _, _, counts in steps)
            self.waits += is_work
            order = sorted(needed, reverse=self.reverse)
            while ready := [each for each in order if self._can_go_on(each, needed[each])]:
                action = self._steps[ready[0]].popleft()[0]
                try:
                    if action:
                        action()
                finally:
                    self._done[ready[0]] += 1
            if self._done == self._queued:
                self._retired.clear()

    def _can_go_on(self, stream, count):
        return self._done[stream] < count and self.has_reached(self._steps[stream][0][1])
