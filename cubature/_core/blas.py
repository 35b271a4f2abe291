"""Keep BLAS to one thread.

Our matrices are small, so its threads gain nothing. And they wait for each other by spinning, which
on a busy machine makes a solve twenty times slower.
"""

import contextlib
import threading
from collections.abc import Iterator
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()


@cache
def _controller() -> ThreadpoolController:
    # SciPy brings a BLAS of its own, which must be loaded to be found.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def on_one_thread() -> Iterator[None]:
    """A block restores the limits that it changed itself, and from the thread that changed them.

    The limit is the calling thread's under MKL or OpenMP, and the whole process's under OpenBLAS's
    own threads. There a block may find the 1 that another thread has set, and must not put that
    back later. The cost is that it has several threads again once the other block ends.
    """
    with _lock:
        threaded = [pool["filepath"] for pool in _controller().info() if pool["num_threads"] != 1]
        limit = _controller().select(filepath=threaded).limit(limits=1)
    with limit:
        yield
