"""Running a study's uncompiled code on the thread that called `simulate`.

Only there does Ctrl-C interrupt it, and only there does it have the caller's own settings and
connections. The other threads go on with the compiled code meanwhile.
"""

import queue
import threading
import weakref
from collections.abc import Callable, Collection
from concurrent.futures import CancelledError, Future
from typing import Any


class CallingThread:
    def __init__(self) -> None:
        self._work: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = (
            queue.SimpleQueue()
        )
        self._watched: weakref.WeakSet[Future[Any]] = weakref.WeakSet()
        self._lock, self._is_closed = threading.Lock(), False

    def call(self, work: Callable[[], Any]) -> Any:
        """From another thread, wait until the calling one has done the work."""
        future: Future[Any] = Future()
        with self._lock:
            if self._is_closed:
                raise CancelledError
            self._work.put((work, future))
        return future.result()

    def work_until_one_ends(self, pending: Collection[Future[Any]]) -> list[Future[Any]]:
        """Do the other threads' work for them, and return those of their futures that are done."""
        for future in set(pending) - set(self._watched):
            self._watched.add(future)
            future.add_done_callback(lambda _: self._work.put(None))
        while not (done := [future for future in pending if future.done()]):
            try:
                item = self._work.get(timeout=1)  # on Windows, Ctrl-C does not end a wait
            except queue.Empty:
                continue
            if item is not None:
                work, result = item
                try:
                    result.set_result(work())
                finally:
                    result.cancel()  # if the work raised, its thread must not wait for ever
        return done

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
        while not self._work.empty():
            if (item := self._work.get()) is not None:
                item[1].cancel()
