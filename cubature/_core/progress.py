"""Tell whoever waits at a terminal whether a call is compiling or running, and how far it is."""

import contextlib
import functools
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax

# Nothing is shown for this many seconds, so that quick calls print nothing.
_PATIENCE = 2.0
_REFRESH_SECONDS = 0.2
# JAX announces tracing, lowering and compiling under this name.
_COMPILING = "/jax/core/compile/"


class Progress(NamedTuple):
    """Where a computation tells what share of it is done."""

    listener: Callable[[float], None] | None = None

    def report(self, share: float) -> None:
        if self.listener:
            self.listener(share)

    def part(self, number: int, parts: int) -> "Progress":
        """For one of several equal parts, which begins now."""
        self.report(number / parts)
        if self.listener is None:
            return self
        return Progress(lambda share: self.report((number + share) / parts))


class _StatusLine:
    """Drawn by a thread of its own, since the caller's may be inside XLA for minutes."""

    def __init__(self) -> None:
        self.started = time.perf_counter()
        self.share = 0.0
        self.finished = threading.Event()
        # These stages of compilation have begun and not ended.
        self._stages: list[str] = []

    def stage_begins(self, event: str, value: float, **_: object) -> None:
        if event.startswith(_COMPILING):
            self._stages.append(event)

    def stage_ends(self, event: str, duration_secs: float, **_: object) -> None:
        with contextlib.suppress(ValueError):
            self._stages.remove(event)

    def _text(self) -> str:
        done = f" ({self.share:.0%})" if 0 < self.share < 1 else ""
        activity = "compiling" if self._stages else f"running{done}"
        return f"cubature: {activity}, {time.perf_counter() - self.started:.0f} s"

    def draw(self) -> None:
        if self.finished.wait(_PATIENCE):
            return
        from rich.console import Console
        from rich.live import Live

        with Live(
            console=Console(stderr=True), auto_refresh=False, transient=True, redirect_stdout=False
        ) as line:
            while True:
                line.update(self._text(), refresh=True)
                if self.finished.wait(_REFRESH_SECONDS):
                    return


@contextlib.contextmanager
def _status_line() -> Iterator[Progress]:
    line = _StatusLine()
    thread = threading.Thread(target=line.draw, daemon=True)
    jax.monitoring.register_scalar_listener(line.stage_begins)
    jax.monitoring.register_event_duration_secs_listener(line.stage_ends)
    thread.start()
    try:
        yield Progress(functools.partial(setattr, line, "share"))
    finally:
        line.finished.set()
        thread.join()
        jax.monitoring.unregister_scalar_listener(line.stage_begins)
        jax.monitoring.unregister_event_duration_listener(line.stage_ends)


def shown() -> contextlib.AbstractContextManager[Progress]:
    """A status line for this block, if stderr is a terminal."""
    wanted = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    main = threading.current_thread() is threading.main_thread()
    return _status_line() if wanted and main else contextlib.nullcontext(Progress())
