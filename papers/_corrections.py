"""Evidence for our corrections to the paper."""

from collections.abc import Iterator

import numpy as np

import cubature as cb
from papers import _plain
from papers._common import closed_form, given


def evidence(quick: bool) -> Iterator[tuple[str, str]]:
    for name, printed in (("sabr", 0.09400046), ("generalized-sabr", 0.1767505855)):
        result = cb.price(*given(name), tol=3e-7 if quick else 1e-8)
        found = repr(result).splitlines()[0]
        yield (
            f"The value of {name}",
            f"{found}, which is {result.value - printed:.1e} above {printed}",
        )

    matrix = np.array(given("basket")[0].correlation)
    corrected = np.linalg.eigvalsh(matrix)[0]
    matrix[5, 0] = matrix[0, 5] = -0.642
    yield (
        "Entry (6, 1)",
        f"smallest eigenvalue {corrected:.3g} with -0.0642, {np.linalg.eigvalsh(matrix)[0]:.3g} "
        "with -0.642",
    )

    heston = cb.Heston(1, 0.04, 1.5, 0.04, 0.4, -0.7)
    call = cb.Call(1.05)
    counts = (8, 16, 32, 64)
    known = closed_form(heston, call, 1.0)
    samples = 2**17 if quick else 2**20
    clipped = [_plain.clipped_heston_call(heston, 1.05, k, samples) for k in counts]
    ours = [
        cb.expectation(heston, call, 1.0, steps=k, smooth=True, method=cb.Recombination(3e-3)).value
        for k in counts
    ]
    errors = [", ".join(f"{abs(v - known):.1e}" for v in values) for values in (clipped, ours)]
    yield (
        "Heston's clipped flow",
        f"errors at K = 8, 16, 32, 64: {errors[0]} clipped; {errors[1]} ours",
    )

    sabr = cb.SABR(0.05, 0.4, 0.6, 0.6, -0.3)
    leaving = _plain.sabr_call(sabr, 0.0, 128, samples) / 0.05
    kept = (
        cb.expectation(
            sabr, cb.Call(0.0), 1.0, steps=32, smooth=True, method=cb.Recombination(1e-2)
        ).value
        / 0.05
    )
    yield (
        "SABR at zero",
        f"E[X] / X0 is {leaving:.3f} at K = 128 if paths may leave zero; ours is {kept:.6f} at K = "
        "32",
    )
