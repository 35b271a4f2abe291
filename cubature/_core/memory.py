"""Results that are kept by whoever owns them."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Memory:
    """What several runs would otherwise each work out. Threads may share it.

    When it holds the `most` entries, it starts again.
    """

    def __init__(self, most: float = float("inf")) -> None:
        self._most = most
        self._entries: dict[Hashable, tuple[threading.Lock, list[Any]]] = {}

    def __reduce__(self) -> tuple[type, tuple[float]]:
        """A copy starts empty."""
        return Memory, (self._most,)

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        if len(self._entries) >= self._most and key not in self._entries:
            self._entries = {}
        lock, found = self._entries.setdefault(key, (threading.Lock(), []))
        with lock:
            if not found:
                found.append(compute())
            return found[0]
