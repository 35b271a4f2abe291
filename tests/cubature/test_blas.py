"""The limit on BLAS's threads, when two of the user's threads each run a solver."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from threadpoolctl import ThreadpoolController

from cubature._core import blas

CORES = 8


class Library:
    """What threadpoolctl needs of a BLAS. Its limit is stored on `scope`."""

    filepath = prefix = "libblas"
    user_api = "blas"

    def __init__(self, scope):
        self.scope = scope

    def get_num_threads(self):
        return getattr(self.scope, "limit", CORES)

    def set_num_threads(self, limit):
        self.scope.limit = limit

    def info(self, **options):
        return {
            "filepath": self.filepath,
            "user_api": self.user_api,
            "num_threads": self.get_num_threads(),
        }


@pytest.mark.parametrize("first_to_end", [0, 1])
@pytest.mark.parametrize("scope", [threading.local, SimpleNamespace], ids=["MKL", "OpenBLAS"])
def test_blocks_that_overlap_leave_every_thread_its_limit(scope, first_to_end, monkeypatch):
    library = Library(scope())
    controller = ThreadpoolController()
    controller.lib_controllers = [library]
    monkeypatch.setattr(blas, "_controller", lambda: controller)
    blocks = [contextlib.ExitStack(), contextlib.ExitStack()]

    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        threads = [one, other]

        def limits():
            return [thread.submit(library.get_num_threads).result() for thread in threads]

        one.submit(library.set_num_threads, CORES // 2).result()
        before = limits()
        for thread, block in zip(threads, blocks, strict=True):
            thread.submit(block.enter_context, blas.on_one_thread()).result()
        assert limits() == [1, 1]
        for which in first_to_end, 1 - first_to_end:
            threads[which].submit(blocks[which].close).result()
        assert limits() == before
