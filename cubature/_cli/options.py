"""What the options name: schemes and methods, files and pictures, and a Dask cluster."""

import contextlib
import io
import logging
import os
import re
from collections.abc import Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cubature._core import checks, figures, files
from cubature._files import problem_file, typed
from cubature._files.typed import Data
from cubature._methods.paths import cluster
from cubature._studies.comparison_plot import AXES
from cubature._studies.examples import plain
from cubature._studies.plan import BARE_SETTINGS, DRIFT

PLOTS = (".png", ".svg", ".pdf")
TABLES = (".json", ".csv", ".tex")
GRAPHS = (".graphml", ".gexf")

# These are exit codes. The second is the one that shells give after Ctrl-C.
UNCONVERGED = 3
INTERRUPTED = 130

# The scheduler has this many seconds to answer, and then a first worker as many to join.
_PATIENCE = 10

# Tables print these names, so the options take them too.
_SHORT = {"nvdrift": "NinomiyaVictoir", "nv": "NinomiyaVictoir:drift_trick=false"}
# Advice that names a Python argument names the option instead.
_FLAGS = {
    "raise budget or tol": "raise --budget or --tol",
    "raise tol": "raise --tol",
    "steps was given": "--steps was given",
    "Pass smooth=True, or use greeks": "Pass --smooth",
    "samples sweeps": "--samples sweeps",
    "samples is given": "--samples is given",
    "wrt holds": "--wrt holds",
    "a name in wrt": "a name in --wrt",
    "Change wrt or steps": "Change --wrt or --steps",
    " with wrt": " with --wrt",
    " out of wrt": " out of --wrt",
    "`missed` marks": "The table marks",
    "Pass method=": "Pass ",
}


def choice(section: str, text: str) -> Data:
    """From NAME, NAME:key=value,... or NAME(value, key=value), as tables print it."""
    text = _SHORT.get(plain(text), text).strip().removesuffix(DRIFT)
    name, settings = re.split(r"[:(]|$", text, maxsplit=1)
    if text.startswith(f"{name}("):
        settings = settings.removesuffix(")")
    kind = next((k for k in problem_file.KINDS[section] if plain(k) == plain(name)), None)
    accepted = problem_file.arguments(section, kind) if kind else {}
    bare = [key for key in accepted if key in BARE_SETTINGS] or [*accepted]
    table: dict[str, Data] = {"type": name}
    # Commas separate the settings, except within brackets.
    for setting in re.findall(r"(?:[^,(\[]|[(\[][^)\]]*[)\]])+", settings):
        key, equals, value = (part.strip() for part in setting.rpartition("="))
        if value[:1] in ("(", "["):
            value = typed.parse(f"value = [{value[1:-1]}]", is_json=False)["value"]
        if not equals and bare:
            key = bare.pop(0)
        table[key or str(value)] = value
    return problem_file.build(section, table, place=f"--{section}")


def with_flags(message: str) -> str:
    """Advice that was written for Python, in the words of the command line."""
    for python, flags in _FLAGS.items():
        message = message.replace(python, flags)
    sections = {name: s for s in ("scheme", "method") for name in problem_file.KINDS[s]}

    def flag(call: re.Match[str]) -> str:
        settings = call[2].replace(" ", "").replace("2**16", "65536").replace("True", "true")
        settings = re.sub(r"^samples$", "samples=N", settings.replace("False", "false"))
        option = f"--{sections[call[1]]} {call[1]}"
        return f"{option}:{settings}" if settings else option

    def advice(sentence: re.Match[str]) -> str:
        return re.sub(rf"\b({'|'.join(sections)})\(([^()]*)\)", flag, sentence[0])

    return re.sub(r"\b([Uu]se|Pass|name a method) .*", advice, message)


def ending_of(path: Path | None) -> str:
    return path.suffix.lower() if path else ""


def check_target(option: str, path: Path | None, suffixes: tuple[str, ...], source: str) -> None:
    """Before the work, so that none is lost to a typing mistake."""
    if path is None:
        return
    checks.one_of(f"the ending of {option} {path}", ending_of(path), suffixes)
    folder = path.resolve().parent
    if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(
            f"{option} is {path}; give a file in a folder that exists and is writable."
        )
    if files.is_read_only(path):
        raise ValueError(f"{option} is {path}, which is read-only. Give another name.")
    if path.resolve() == Path(source).resolve():
        raise ValueError(f"{option} is {path}, the problem file itself. Give another name.")


@dataclass
class Picture:
    """What --plot, --size and --against say. The last names the panels of a comparison."""

    path: Path | None
    size: str | None
    against: str | None = None

    def __post_init__(self) -> None:
        check_target("--plot", self.path, PLOTS, "")
        self.keywords: dict[str, Data] = {}
        if self.against is not None:
            names = (name.strip() for name in self.against.split(","))
            self.keywords["against"] = [checks.one_of("--against", n, list(AXES)) for n in names]
        if self.size is not None:
            both = re.fullmatch(r"\s*(\d*\.?\d+)\s*[x×,]\s*(\d*\.?\d+)\s*", self.size)
            if not both:
                raise ValueError(f"--size is {self.size!r}; give inches, as in 6.5x3.")
            self.keywords["size"] = figures.checked_size("--size", [*map(float, both.groups())])

    def draw(self, drawable: Data) -> None:
        if self.path is not None:
            import matplotlib

            matplotlib.use("agg")
            image = io.BytesIO()
            figure = drawable.plot(**self.keywords).figure
            figure.savefig(image, format=ending_of(self.path)[1:], dpi=150)
            files.write_atomically(self.path, image.getvalue())


@contextlib.contextmanager
def connected(address: str) -> Iterator[cluster.Client]:
    """A Dask cluster by its address. If it fails, the error says so in the user's terms."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise ValueError("--scheduler needs Dask: pip install 'dask[distributed]'.") from None
    # Dask would log its tracebacks on top of our message.
    logging.disable(logging.ERROR)
    try:
        client: Any = Client(address, timeout=_PATIENCE)
    except OSError:
        raise ValueError(
            f"--scheduler is {address}, where no scheduler answers. Start one, or leave it out."
        ) from None
    try:
        try:
            client.wait_for_workers(1, timeout=_PATIENCE)
        except TimeoutError:
            raise ValueError(
                f"--scheduler is {address}, which has no workers. Start one with `dask worker`."
            ) from None
        yield client
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | KilledWorker):
            raise
        raise ValueError(
            f"the cluster at {address} was lost during the run ({type(error).__name__}). Start it "
            "again, or leave --scheduler out."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            client.close(timeout=2)
