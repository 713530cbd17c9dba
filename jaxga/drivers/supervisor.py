"""Threads drive the device, so that the calling thread is free for host functions, progress and Ctrl-C."""

import contextlib
import queue
import threading
from collections.abc import Callable, Sequence

from jaxga.settings import Settings
from jaxga.tracing.programs import note_running


class Supervisor:
    """Runs jobs on threads and serves their requests. The first failure or Ctrl-C asks them all to end."""

    def __init__(self) -> None:
        self.failure: BaseException | None = None
        self._wakeups: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._request: tuple[Callable[[], None], threading.Lock] | None = None
        self._one_request = threading.Lock()

    @property
    def stopping(self) -> bool:
        return self.failure is not None

    def delegate(self, work: Callable[[], None]) -> None:
        """From another thread, have the calling thread do `work`. It is skipped after a failure."""
        note_running()
        with self._one_request:
            if self.stopping:
                return
            finished = threading.Lock()
            finished.acquire()
            self._request = work, finished
            self._wakeups.put(None)
            # Ctrl-C can strike the calling thread between any two lines, so do not rely on an answer.
            while not finished.acquire(timeout=0.1) and not self.stopping:
                pass

    def run(self, jobs: Sequence[Callable[[], None]], tick: Callable[[], None]) -> None:
        """Return when every job has. `tick` is called at least ten times a second while all is idle."""
        settings = Settings.current()
        ended = [threading.Event() for _ in jobs]
        try:
            for job, event in zip(jobs, ended, strict=True):
                threading.Thread(target=self._work, args=(job, settings, event), name="jaxga").start()
        except BaseException as error:  # or the threads already started would wait for ever to be served
            self.failure = error
            raise
        while True:
            try:
                while not all(event.is_set() for event in ended):
                    with contextlib.suppress(queue.Empty):
                        self._wakeups.get(timeout=0.1)
                    self._serve()
                    tick()
                return
            except BaseException as error:
                if self.stopping:  # a second Ctrl-C does not wait
                    raise
                self.failure = error

    def _serve(self) -> None:
        if self._request is None:
            return
        (work, finished), self._request = self._request, None
        try:
            if not self.stopping:
                work()
        except BaseException as error:
            self.failure = error
        finally:
            finished.release()

    def _work(self, job: Callable[[], None], settings: Settings, ended: threading.Event) -> None:
        try:
            settings.call(job)
        except BaseException as error:
            self.failure = self.failure or error
        finally:
            ended.set()
            self._wakeups.put(None)
