"""JAX's cache of compiled code, for the command line."""

import contextlib
import os
import re
import stat
import warnings
from pathlib import Path

import jax

# This holds the programs of some hundreds of kinds of problem.
_MOST_BYTES = 2**29
_DAMAGED = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def _folder() -> Path | None:
    given = Path(os.environ.get("XDG_CACHE_HOME", ""))
    # By the XDG specification, a relative path is to be ignored.
    folder = (given if given.is_absolute() else Path.home() / ".cache") / "wiener-cubature"
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    status = folder.stat()
    others_may_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    if os.name == "posix" and (others_may_write or status.st_uid != os.getuid()):
        warnings.warn(
            f"others may write to {folder}, and JAX would run what it finds there, so no compiled "
            "code is kept. Delete that folder, or set XDG_CACHE_HOME.",
            stacklevel=1,
        )
        return None
    return folder if os.access(folder, os.W_OK) and status.st_mode & stat.S_IWUSR else None


def _prune(folder: Path) -> None:
    """Keep the entries that were used last.

    `jax_compilation_cache_max_size` has the same aim, but reads a file for every entry each time
    that it stores a program, where this looks once for a whole command. It also refuses to store
    anything while one entry lacks its file of times, as after an interruption.
    """
    entries = [(path.stat(), path) for path in folder.glob("*-cache")]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_atime):
        total += status.st_size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)


def keep_compiled_code() -> None:
    """Turn the cache on, unless the user has set it up or it is not fit for use."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):
            if folder := _folder():
                jax.config.update("jax_compilation_cache_dir", str(folder))
                _prune(folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def mends(warning: str) -> bool:
    """JAX never replaces a damaged entry. It names the program only, so all of its entries go."""
    found = _DAMAGED.match(warning)
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not found or not folder:
        return False
    try:
        for path in Path(folder).glob(f"{found[1]}-*-cache"):
            path.unlink(missing_ok=True)
    except OSError:
        return False
    return True
