"""Carathéodory's reduction, for many small measures at once."""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# A call solves this many problems. It is fixed, so that each number of moments compiles once.
BATCH = 16


def _halve(rows: Float[Array, "batch two_m m"]) -> Float[Array, "batch two_m"]:
    """Factors f >= 0, at most m of them non-zero, with f @ rows equal to the sum of the rows.

    With rows = P L U, whatever annihilates L annihilates the rows. L is bounded whatever their
    rank, so flat and repeated points need no threshold.
    """
    batch, _, m = rows.shape

    def factorise(rows: Array) -> tuple[Array, Array]:
        lu, _, order = jax.lax.linalg.lu(rows)
        tableau = jax.lax.linalg.triangular_solve(lu[:m], lu[m:], lower=True, unit_diagonal=True)
        return tableau, order

    # They go one at a time: batched LAPACK calls deadlock when several threads run them at once.
    tableau, order = jax.lax.map(factorise, rows)
    slot = jnp.arange(m)[:, None]

    def eliminate(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Get rid of row m + j, or else of the row in the basis whose place it takes."""
        tableau, factor, basis = carry
        column = tableau[j]
        # Of the two ways along the null vector take the shorter: no factor more than doubles,
        # and the pivot is the largest there is.
        strain = jnp.abs(column) / jnp.maximum(factor, 1e-200)
        worst = strain.max(axis=0, keepdims=True)
        leaving = jnp.where(strain == worst, slot, m).min(axis=0, keepdims=True)
        swap = worst > 1
        hit = (slot == leaving) & swap
        pivot = jnp.where(swap, jnp.where(hit, column, 0).sum(axis=0, keepdims=True), 1)
        move = jnp.where(swap, -jnp.where(hit, factor, 0).sum(axis=0, keepdims=True) / pivot, 1)
        factor = jnp.maximum(jnp.where(hit, 1 - move, factor + move * column), 0)
        row = jnp.take_along_axis(tableau, leaving[None], axis=1, mode="clip")
        update = jnp.where(swap, jnp.where(hit, column - 1, column) / pivot, 0)
        return tableau - row * update[None], factor, jnp.where(hit, m + j, basis)

    tableau = tableau.transpose(1, 2, 0)
    factor = jnp.ones((m, batch))
    basis = jnp.broadcast_to(slot, (m, batch))
    _, factor, basis = jax.lax.fori_loop(0, m, eliminate, (tableau, factor, basis))
    kept = jnp.take_along_axis(order, basis.T, axis=1)
    return jnp.zeros(rows.shape[:2]).at[jnp.arange(batch)[:, None], kept].set(factor.T)


@cache
def _compiled() -> Callable[[np.ndarray], Array]:
    """Callers spread the work over the cores, so XLA's own splitting would only add overhead."""
    options = {
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_experimental_ynn_fusion_type": "",
    }
    try:
        jax.jit(jnp.negative, compiler_options=options)(1.0)
    except jax.errors.JaxRuntimeError:
        # This XLA does not know them. No option changes a result.
        return jax.jit(_halve)
    return jax.jit(_halve, compiler_options=options)


def _halve_all(rows: np.ndarray, batch: int) -> np.ndarray:
    with jax.enable_x64(True):
        pending = [_compiled()(rows[i : i + batch]) for i in range(0, len(rows), batch)]
    return np.concatenate([np.asarray(part) for part in pending])


def reduce_rows(
    rows: np.ndarray, owner: np.ndarray, batch: int = BATCH
) -> tuple[np.ndarray, np.ndarray]:
    """Keep at most m of each owner's rows, rescaled so that their sum stays the same.

    `rows` is (N, m) and `owner` is sorted. Returns the kept rows' indices and positive factors.
    Each round pools an owner's rows into 2m groups and discards half of the groups.
    """
    from scipy.sparse import csr_array

    m = rows.shape[1]
    index = np.arange(len(rows))
    factor = np.ones(len(rows))
    while True:
        owners = owner[index]
        count = np.bincount(owners)
        crowded = count > m
        if not crowded.any():
            return index, factor

        # Each crowded owner is one problem, and its rows fill the 2m groups of that in order.
        busy = np.flatnonzero(crowded[owners])
        owners = owners[busy]
        rank = busy - (np.cumsum(count) - count)[owners]
        problem = (np.cumsum(crowded) - 1)[owners]
        group = problem * 2 * m + rank * 2 * m // count[owners]

        # Empty problems fill up the last batch.
        problems = -(-np.count_nonzero(crowded) // batch) * batch
        ends = np.zeros(problems * 2 * m + 1, dtype=np.intp)
        np.cumsum(np.bincount(group, minlength=problems * 2 * m), out=ends[1:])
        pool = csr_array((factor[busy], index[busy], ends), shape=(len(ends) - 1, len(rows)))
        factor[busy] *= _halve_all((pool @ rows).reshape(-1, 2 * m, m), batch).ravel()[group]
        alive = factor > 0
        index = index[alive]
        factor = factor[alive]
