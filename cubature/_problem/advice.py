"""Which methods serve a problem, so that no message advises one that would itself refuse."""

from cubature._problem.problem import Problem

# With four axes, the smallest useful lattice has millions of nodes.
LATTICE_DIM = 3
# Beyond so many dimensions, or with more noises than this, the default rule of recombination has
# too many moments or branches.
RECOMBINED_DIM = 5
_RECOMBINED_NOISES = 6


def regresses(problem: Problem) -> bool:
    """Whether `Regression` serves it: it is a `Bermudan` with one value."""
    return problem.nature.free_boundary and not (problem.is_american or problem.claim.shape)


def other_methods(problem: Problem, *left_out: str) -> str:
    """Those that serve the problem, in words. The exact tree is named only for induction."""
    is_small = problem.dim <= RECOMBINED_DIM and problem.model.noises <= _RECOMBINED_NOISES
    nature = problem.nature
    if nature.only_paths:
        return "Sobol(samples)"
    serves = {
        "Lattice()": problem.dim <= LATTICE_DIM and not problem.mean_field,
        "Recombination()": is_small and not (problem.mean_field and nature.pays),
        "Regression(samples)": regresses(problem) and problem.dim > LATTICE_DIM,
        "Sobol(samples)": not problem.needs_induction,
    }
    names = [name for name, does in serves.items() if does and not name.startswith(left_out)]
    if problem.needs_induction and not "Tree".startswith(left_out):
        names.append("Tree() with few steps")
    if not names:
        return "fewer steps"
    *first, last = names
    return f"{', '.join(first)} or {last}" if first else last


def require_ordinary(problem: Problem, what: str) -> None:
    """For the methods and the calls that serve no mean field."""
    if problem.mean_field:
        raise ValueError(
            f"the model is a mean field, which {what} does not serve. Use "
            f"{other_methods(problem)}, in price, greeks or expectation."
        )


def require_forwards(problem: Problem) -> None:
    """For the methods that only follow paths."""
    if problem.needs_induction:
        what = "has a driver" if problem.nature.driven else "may be exercised early"
        raise ValueError(
            f"the payoff {what}, and that needs backward induction, which sampled paths cannot "
            f"do. Use {other_methods(problem)}."
        )


def require_no_paths(problem: Problem, what: str) -> None:
    """For the methods that keep states, and no paths."""
    if reason := problem.nature.only_paths:
        raise ValueError(
            f"the payoff {reason}, which {what} does not serve. Use Sobol(samples) or Tree()."
        )
