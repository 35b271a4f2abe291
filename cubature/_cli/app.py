"""Commands and options. JAX is imported only when a command runs, so help is quick."""

import gc
import io
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import cubature
from cubature._studies import examples

_NAMES = ", ".join(examples.NAMES)
_SCHEMES = "Euler, NinomiyaVictoir, Strang, NinomiyaNinomiya, Fujiwara, Girsanov, LyonsVictoir"
_METHODS = "Tree, Lattice, Recombination, Sobol, MonteCarlo, TreeSampling, Regression, Kolmogorov"
_UNITS = "Times are in years. Rates and volatilities are per year, and fractions: 0.2 is 20%."


def _epilog(*lines: str) -> str:
    return "\b\nFor example:\n" + "".join(f"  cubature {line}\n" for line in lines) + f"\n{_UNITS}"


app = typer.Typer(
    help="Cubature on Wiener space: exact trees, QMC, recombination and Greeks.",
    epilog=_epilog(
        "example double-well > mine.toml", "compare mine.toml --output t.tex --plot f.pdf"
    ),
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _option(name: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(name, help=text, metavar=metavar, show_default=False)


_SCHEME = f"One of {_SCHEMES}; with settings as in Fujiwara:order=6."
_METHOD = f"One of {_METHODS}; with settings as in Sobol:samples=65536,seed=1."
ProblemName = Annotated[
    str,
    typer.Argument(metavar="PROBLEM", help=f"A TOML or JSON file, a saved result, or: {_NAMES}."),
]
Sets = Annotated[
    list[str] | None,
    _option("--set", "Override an entry, as in rho=-0.5. Repeatable.", "KEY=VALUE"),
]
Json = Annotated[bool, _option("--json", "Print JSON in place of the table.")]
Output = Annotated[
    Path | None, _option("--output", "Also write a .json, .csv or .tex file.", "FILE")
]
Plot = Annotated[Path | None, _option("--plot", "Draw it into a .png, .svg or .pdf file.", "FILE")]
Size = Annotated[str | None, _option("--size", "The picture's, in inches, as in 6.5x3.", "WxH")]
Against = Annotated[
    str | None,
    _option("--against", "The picture's panels: steps, seconds, paths, evaluations.", "X,X,..."),
]
Scheduler = Annotated[
    str | None, _option("--scheduler", "Run trees and samplers on this Dask cluster.", "ADDRESS")
]
Scheme = Annotated[str | None, _option("--scheme", _SCHEME, "NAME")]
Method = Annotated[str | None, _option("--method", _METHOD, "NAME")]
Steps = Annotated[int | None, _option("--steps", "The number of time steps.", "K")]
Smooth = Annotated[bool, typer.Option(help="Smooth the last step.")]
Tol = Annotated[
    float | None, _option("--tol", "The absolute error to reach; by default 1e-5 x spot.")
]
Budget = Annotated[float, _option("--budget", "The work allowed; the default 1 is about 30 s.")]
Chance = Annotated[float | None, _option("--tol", "The error to reach in a probability.")]
Quantiles = Annotated[str | None, _option("--quantile", "As in 0.05,0.5,0.95.", "P,P,...")]
_LEVEL = "A number, or a formula in t; by default the file's."


def _commands() -> Any:
    from cubature._cli import commands

    return commands


def _question(
    name: str, source: str, sets: Any, output: Path | None, plot: Path | None, size: str | None
) -> Any:
    from cubature._cli import questions

    return questions.Inquiry(name, source, sets, output, _commands().Picture(plot, size))


def _version(wanted: bool) -> None:
    if wanted:
        print(cubature.__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command(epilog=_epilog("compare sabr --steps 2,4 --method Tree:points=5 --output table.tex"))
def compare(
    problem: ProblemName,
    steps: Annotated[
        str | None, _option("--steps", "Step counts; by default 2,4,8.", "K,K,...")
    ] = None,
    scheme: Annotated[
        list[str] | None, _option("--scheme", f"{_SCHEME} Repeatable.", "NAME")
    ] = None,
    method: Annotated[
        list[str] | None,
        _option("--method", f"{_METHOD} Repeatable; Tree@2,3 has its own steps.", "NAME"),
    ] = None,
    samples: Annotated[
        str | None, _option("--samples", "Sweep the samplers' points at one K.", "N,N,...")
    ] = None,
    wrt: Annotated[
        list[str] | None,
        _option("--wrt", "Compare this derivative, as in spot or spot,spot. Repeatable.", "NAME"),
    ] = None,
    against: Against = None,
    smooth: Smooth = True,
    sets: Sets = None,
    json: Json = False,
    output: Output = None,
    plot: Plot = None,
    size: Size = None,
    scheduler: Scheduler = None,
) -> None:
    """Schemes and methods side by side: error, order and cost."""
    picture = _commands().Picture(plot, size, against)
    run = _commands().Command("compare", problem, sets, json, output, picture, scheduler)
    raise typer.Exit(run.compare(steps, scheme, method, smooth, samples, wrt))


@app.command(epilog=_epilog("tree sabr --steps 2 --output tree.graphml --plot tree.pdf"))
def tree(
    problem: ProblemName,
    steps: Steps = None,
    points: Annotated[
        int | None, _option("--points", "Gauss-Hermite nodes per normal.", "N")
    ] = None,
    recombine: Annotated[bool, _option("--recombine", "Recombine after every step.")] = False,
    scheme: Scheme = None,
    method: Method = None,
    smooth: Smooth = False,
    wrt: Annotated[
        list[str] | None,
        _option(
            "--wrt", "Also this derivative, as in spot or spot,v0; or all. Repeatable.", "NAME"
        ),
    ] = None,
    sets: Sets = None,
    json: Json = False,
    output: Annotated[
        Path | None,
        _option(
            "--output",
            "Also write the graph (.graphml, .gexf), the value (.csv, .tex), or both (.json).",
            "FILE",
        ),
    ] = None,
    plot: Plot = None,
    size: Size = None,
    scheduler: Scheduler = None,
) -> None:
    """The exact expectation on a cubature tree, its picture and its graph."""
    picture = _commands().Picture(plot, size)
    run = _commands().Command("tree", problem, sets, json, output, picture, scheduler)
    run = run.named(scheme, method, steps=steps)
    raise typer.Exit(run.tree(points, recombine, smooth, any_method=bool(method), wrt=wrt))


@app.command(epilog=_epilog('price heston --set "strike=[0.9, 1, 1.1]" --plot smile.pdf'))
def price(
    problem: ProblemName,
    tol: Tol = None,
    steps: Steps = None,
    scheme: Scheme = None,
    method: Method = None,
    budget: Budget = 1.0,
    sets: Sets = None,
    json: Json = False,
    output: Output = None,
    plot: Plot = None,
    size: Size = None,
    scheduler: Scheduler = None,
) -> None:
    """The discounted price, to a tolerance; for lists of strikes and maturities, a surface."""
    picture = _commands().Picture(plot, size)
    run = _commands().Command("price", problem, sets, json, output, picture, scheduler)
    raise typer.Exit(run.named(scheme, method, tol=tol, steps=steps).price(budget))


@app.command(epilog=_epilog("greeks heston --wrt xi --wrt spot,v0"))
def greeks(
    problem: ProblemName,
    wrt: Annotated[
        list[str] | None,
        _option("--wrt", "A parameter, or a pair as in spot,v0. Repeatable.", "NAME"),
    ] = None,
    tol: Tol = None,
    steps: Steps = None,
    scheme: Scheme = None,
    method: Method = None,
    budget: Budget = 1.0,
    sets: Sets = None,
    json: Json = False,
    output: Output = None,
    scheduler: Scheduler = None,
) -> None:
    """Derivatives of the price by autodiff, each per unit of its parameter."""
    run = _commands().Command("greeks", problem, sets, json, output, None, scheduler)
    raise typer.Exit(run.named(scheme, method, tol=tol, steps=steps).greeks(wrt, budget))


@app.command(
    "exit-time", epilog=_epilog('exit-time double-well --lower -1 --upper "2 + t" --plot exit.pdf')
)
def exit_time(
    problem: ProblemName,
    lower: Annotated[str | None, _option("--lower", _LEVEL, "LEVEL")] = None,
    upper: Annotated[str | None, _option("--upper", _LEVEL, "LEVEL")] = None,
    at: Annotated[
        str | None, _option("--at", "Times for the distribution and the density.", "T,T,...")
    ] = None,
    quantile: Quantiles = None,
    tol: Chance = None,
    sets: Sets = None,
    json: Json = False,
    output: Output = None,
    plot: Plot = None,
    size: Size = None,
) -> None:
    """When the first coordinate first meets a barrier, and which one."""
    run = _question("exit-time", problem, sets, output, plot, size)
    raise typer.Exit(run.exit_time((lower, upper), at, quantile, tol, json))


@app.command(epilog=_epilog("law double-well --stationary --plot density.pdf"))
def law(
    problem: ProblemName,
    stationary: Annotated[bool, _option("--stationary", "As the time grows without end.")] = False,
    at: Annotated[
        str | None, _option("--at", "Places for the first coordinate's distribution.", "X,X,...")
    ] = None,
    quantile: Quantiles = None,
    tol: Chance = None,
    sets: Sets = None,
    json: Json = False,
    output: Output = None,
    plot: Plot = None,
    size: Size = None,
) -> None:
    """The law at the maturity: means, quantiles, atoms and densities."""
    run = _question("law", problem, sets, output, plot, size)
    raise typer.Exit(run.law(stationary, at, quantile, tol, json))


@app.command(epilog=_epilog("paths sabr --method MonteCarlo:samples=20 --plot paths.pdf"))
def paths(
    problem: ProblemName,
    steps: Steps = None,
    scheme: Scheme = None,
    method: Method = None,
    sets: Sets = None,
    output: Annotated[Path | None, _option("--output", "Write a .csv file.", "FILE")] = None,
    plot: Plot = None,
    size: Size = None,
) -> None:
    """Sample paths, or all the paths of a small tree."""
    run = _question("paths", problem, sets, output, plot, size)
    raise typer.Exit(run.paths(steps, scheme, method))


@app.command(epilog=_epilog("flows mine.toml --output flows.tex"))
def flows(
    problem: ProblemName,
    sets: Sets = None,
    output: Annotated[Path | None, _option("--output", "Also write a .tex file.", "FILE")] = None,
) -> None:
    """The drift trick's gamma, the fields and their flows, or what stands in the way."""
    _commands().show_flows(problem, sets, output)


@app.command(epilog=_epilog("show saved.json --output table.tex --plot figure.pdf --size 6.5x3"))
def show(
    file: Annotated[Path, typer.Argument(help="What --output wrote, as JSON or CSV.")],
    output: Output = None,
    plot: Plot = None,
    size: Size = None,
    against: Against = None,
) -> None:
    """Print a saved result again; for a comparison, also plot it or convert it."""
    _commands().show(file, _commands().Picture(plot, size, against), output)


@app.command(epilog=_epilog("example three-halves > mine.toml"))
def example(name: Annotated[str, typer.Argument(help=f"One of: {_NAMES}.")]) -> None:
    """Print a problem file to start from."""
    print(examples.text(name), end="")


def _worded(message: object) -> str:
    # A command that does work loads this module, with JAX. Other messages name no Python argument.
    options = sys.modules.get("cubature._cli.options")
    return options.with_flags(str(message)) if options else str(message)


def _warn(message: Warning | str, *_: object, **__: object) -> None:
    cache = sys.modules.get("cubature._cli.cache")
    if not (cache and cache.mends(str(message))):
        print(f"warning: {_worded(message)}", file=sys.stderr)


def main() -> None:
    """Exit with 1 on a mistake, 2 on bad usage, 3 if not converged, and 130 if interrupted."""
    warnings.showwarning = _warn
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label that the terminal cannot show must not cost the result.
        sys.stdout.reconfigure(errors="backslashreplace")
    # Importing and tracing make many objects and little garbage.
    gc.set_threshold(200_000)
    try:
        app(prog_name="cubature")
    except OSError as error:
        sys.exit(
            f"error: {error.filename}: {error.strerror}." if error.filename else f"error: {error}"
        )
    except (ValueError, TypeError) as error:
        sys.exit(f"error: {_worded(error)}")
    except MemoryError:
        sys.exit("error: memory ran out. Use fewer strikes, steps or samples.")
    finally:
        # Python's exit would otherwise search all of JAX for garbage.
        gc.freeze()
