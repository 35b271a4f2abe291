"""JAX's primitives in NumPy, for `interpreter.py` and for the reading of graphs.

A rule takes the operands, and as keywords those of the primitive's parameters that it names. Where
NumPy and XLA differ, as on indices out of range, a rule follows XLA.
"""

import inspect
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np
from jax import lax

Rule: TypeAlias = Callable[..., Any]
Shape: TypeAlias = tuple[int, ...]

# These are the rotations of Threefry's rounds, and the constant of its key schedule, after Salmon,
# Moraes, Dror and Shaw (2011).
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
# Beyond so many products, `einsum` gains more from BLAS than it loses by planning for it.
_PLANNED = 2**16


@cache
def _keywords(rule: Rule) -> tuple[str, ...]:
    if not isinstance(rule, partial) and not inspect.isfunction(rule):
        return ()
    parameters = inspect.signature(rule).parameters.values()
    return tuple(p.name for p in parameters if p.kind == p.KEYWORD_ONLY)


def named_by(rule: Rule, params: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a primitive's parameters that its rule takes."""
    return {key: params[key] for key in _keywords(rule) if key in params}


# These act entry by entry.


def _special(name: str, x: np.ndarray) -> np.ndarray:
    # It takes a tenth of a second to import, and a plain tree needs none of it.
    from scipy import special

    return getattr(special, name)(x)


def _divided(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Whole numbers are rounded toward zero."""
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


def _integer_power(x: np.ndarray, *, y: int) -> np.ndarray:
    """By products, since NumPy's own takes the slow general power beyond the square."""
    if y < 0:
        return 1 / _integer_power(x, y=-y)
    if y <= 2:
        return x**y
    even = _integer_power(x * x, y=y // 2)
    return even * x if y % 2 else even


def _converted(x: np.ndarray, *, new_dtype: np.dtype) -> np.ndarray:
    """A real number beyond the range of whole ones becomes its end, and NaN becomes 0."""
    if x.dtype.kind != "f" or new_dtype.kind not in "iu":
        return x.astype(new_dtype, copy=False)
    limits = np.iinfo(new_dtype)
    within = np.where(np.isnan(x) | (x >= limits.max), 0, np.maximum(x, limits.min))
    return np.where(x >= limits.max, new_dtype.type(limits.max), within.astype(new_dtype))


def _reinterpreted(x: np.ndarray, *, new_dtype: np.dtype) -> np.ndarray:
    return x.view(new_dtype)


def _rounded(x: np.ndarray, *, rounding_method: lax.RoundingMethod) -> np.ndarray:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint(x)
    whole = np.trunc(x)
    return whole + np.where(np.abs(x - whole) >= 0.5, np.sign(x), 0)


def _shifted_right(x: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Zeros come in from the left, whatever the sign."""
    unsigned = f"u{x.dtype.itemsize}"
    return (x.view(unsigned) >> places.view(unsigned)).view(x.dtype)


def _selected(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    if which.dtype != bool:
        return np.choose(which, cases, mode="clip")
    # Most guards choose alike on every path, and counting is many times quicker than choosing.
    count = np.count_nonzero(which)
    if count in (0, which.size):
        chosen, other = (cases[-1], cases[0]) if count else (cases[0], cases[-1])
        if which.shape in ((), chosen.shape) and other.shape in ((), chosen.shape):
            return chosen
    return np.where(which, cases[-1], cases[0])


def _clamped(low: np.ndarray, x: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(x, low), high)


def _reciprocal_root(x: np.ndarray) -> np.ndarray:
    return 1 / np.sqrt(x)


def _power(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.power(x, y.astype(x.dtype, copy=False))


def finite_log(x: np.ndarray) -> np.ndarray:
    """`special.log`, which stays finite where x is not positive."""
    return np.log(np.maximum(x, np.finfo(float).tiny))


def _polynomial(x: np.ndarray, *coefficients: np.ndarray) -> np.ndarray:
    """The constant term comes first."""
    *lower, total = coefficients
    for coefficient in reversed(lower):
        total = total * x + coefficient
    return total if lower else total + np.zeros_like(x)


BY_ENTRY: dict[str, Rule] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": _divided,
    "rem": np.fmod,
    "neg": operator.neg,
    "abs": operator.abs,
    "sign": np.sign,
    "max": np.maximum,
    "min": np.minimum,
    "clamp": _clamped,
    "floor": np.floor,
    "ceil": np.ceil,
    "round": _rounded,
    "square": np.square,
    "integer_pow": _integer_power,
    "pow": _power,
    "polynomial": _polynomial,
    "sqrt": np.sqrt,
    "rsqrt": _reciprocal_root,
    "cbrt": np.cbrt,
    "exp": np.exp,
    "exp2": np.exp2,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "logistic": partial(_special, "expit"),
    "erf": partial(_special, "erf"),
    "erfc": partial(_special, "erfc"),
    "erf_inv": partial(_special, "erfinv"),
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq": operator.eq,
    "ne": operator.ne,
    "is_finite": np.isfinite,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "shift_left": operator.lshift,
    "shift_right_arithmetic": operator.rshift,
    "shift_right_logical": _shifted_right,
    "select_n": _selected,
    "convert_element_type": _converted,
    "bitcast_convert_type": _reinterpreted,
}


# These move entries, or combine those along an axis.


def reshaped(x: np.ndarray, *, new_sizes: Shape, dimensions: Shape | None = None) -> np.ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _squeezed(x: np.ndarray, *, dimensions: Shape) -> np.ndarray:
    return x.squeeze(dimensions)[()]


def _transposed(x: np.ndarray, *, permutation: Shape) -> np.ndarray:
    return x.transpose(permutation)


def _reversed(x: np.ndarray, *, dimensions: Shape) -> np.ndarray:
    return np.flip(x, dimensions)


def _concatenated(*parts: np.ndarray, dimension: int) -> np.ndarray:
    return np.concatenate(parts, dimension)


def _stacked(*parts: np.ndarray, axis: int) -> np.ndarray:
    return np.stack(parts, axis) if axis else np.array(parts)


def _unstacked(x: np.ndarray, *, axis: int) -> list[np.ndarray]:
    return list(np.moveaxis(x, axis, 0) if axis else x)


def _split(x: np.ndarray, *, sizes: Shape, axis: int) -> list[np.ndarray]:
    parts = []
    start = 0
    for size in sizes:
        parts.append(x[(slice(None),) * axis + (slice(start, start + size),)])
        start += size
    return parts


def _tiled(x: np.ndarray, *, reps: Shape) -> np.ndarray:
    return np.tile(x, reps)


def _sliced(
    x: np.ndarray, *, start_indices: Shape, limit_indices: Shape, strides: Shape | None
) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or (None,) * x.ndim))]


def _window(shape: Shape, starts: Sequence[Any], sizes: Sequence[int]) -> tuple[slice, ...]:
    """A window that would reach outside is moved back in."""
    window = []
    for length, start, size in zip(shape, starts, sizes, strict=True):
        first = min(max(int(start), 0), length - size)
        window.append(slice(first, first + size))
    return tuple(window)


def _sliced_at(x: np.ndarray, *starts: np.ndarray, slice_sizes: Shape) -> np.ndarray:
    return x[_window(x.shape, starts, slice_sizes)]


def _updated_at(x: np.ndarray, new: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    x = np.array(x, order="C")
    x[_window(x.shape, starts, new.shape)] = new
    return x


def _padded(x: np.ndarray, value: np.ndarray, *, padding_config: Sequence[Shape]) -> np.ndarray:
    """Each axis gets so many entries before, after and between its own. Fewer than none cut."""
    shape = []
    own = []
    kept = []
    for length, (before, after, between) in zip(x.shape, padding_config, strict=True):
        start = max(before, 0)
        stop = start + length + max(length - 1, 0) * between
        shape.append(stop + max(after, 0))
        own.append(slice(start, stop, between + 1))
        kept.append(slice(max(-before, 0), shape[-1] + min(after, 0)))
    grown = np.full(shape, value)
    grown[tuple(own)] = x
    return grown[tuple(kept)]


def _counting(*, dtype: np.dtype, shape: Shape, dimension: int) -> np.ndarray:
    along = np.arange(shape[dimension], dtype=dtype)
    return np.broadcast_to(along.reshape(-1, *(1,) * (len(shape) - dimension - 1)), shape)


def _platform(*, platforms: Sequence[Sequence[str] | None]) -> np.int32:
    """The branch for the CPU, or else the default one."""
    return np.int32(next(k for k, some in enumerate(platforms) if some is None or "cpu" in some))


def _blank(*, dtype: np.dtype, shape: Shape = ()) -> np.ndarray:
    return np.zeros(shape, dtype)


def _reduced(operation: np.ufunc, x: np.ndarray, *, axes: Shape) -> np.ndarray:
    return operation.reduce(x, tuple(axes), x.dtype)


def _extreme(operation: np.ufunc, x: np.ndarray, *, axes: Shape) -> np.ndarray:
    """That of no real numbers is infinite."""
    if x.size or x.dtype.kind != "f":
        return operation.reduce(x, tuple(axes))
    return operation.reduce(x, tuple(axes), initial=np.inf if operation is np.minimum else -np.inf)


def _place_of(find: Rule, x: np.ndarray, *, axes: Shape, index_dtype: np.dtype) -> np.ndarray:
    return find(x, axes[0]).astype(index_dtype)


def _accumulated(operation: np.ufunc, x: np.ndarray, *, axis: int, reverse: bool) -> np.ndarray:
    if reverse:
        return np.flip(operation.accumulate(np.flip(x, axis), axis, x.dtype), axis)
    return operation.accumulate(x, axis, x.dtype)


def _contracted(
    a: np.ndarray,
    b: np.ndarray,
    *,
    dimension_numbers: tuple[tuple[Shape, Shape], tuple[Shape, Shape]],
) -> np.ndarray:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    of_a = list(range(a.ndim))
    of_b = list(range(a.ndim, a.ndim + b.ndim))
    for i, j in zip((*summed_a, *batch_a), (*summed_b, *batch_b), strict=True):
        of_b[j] = i
    free = [axis for axis in (*of_a, *of_b) if axis not in (*summed_a, *batch_a)]
    is_large = not batch_a and a.size * b.size > _PLANNED
    return np.einsum(a, of_a, b, of_b, [*batch_a, *free], optimize=is_large)


def _threefry(*words: np.ndarray) -> list[np.ndarray]:
    """The two words of a counter, enciphered with the two of a key."""
    first, second, high, low = words
    keys = first, second, first ^ second ^ _PARITY
    high = high + first
    low = low + second
    for block in range(1, 6):
        for places in _ROTATIONS[1 - block % 2]:
            high = high + low
            low = ((low << places) | (low >> (32 - places))) ^ high
        high = high + keys[block % 3]
        low = low + keys[(block + 1) % 3] + np.uint32(block)
    return [high, low]


# These read or write windows at listed places. A scatter's are those of the transposed gather.


def _windows(
    shape: Shape, starts: np.ndarray, axes: lax.GatherDimensionNumbers, sizes: Sequence[int]
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The index of every entry of every window, and whether that window had to be moved inside."""
    rank = starts.ndim - 1 + len(axes.offset_dims)
    listing = [axis for axis in range(rank) if axis not in axes.offset_dims]
    dropped = (*axes.collapsed_slice_dims, *axes.operand_batching_dims)
    kept = [axis for axis in range(len(shape)) if axis not in dropped]

    def along(axis: int, count: int) -> np.ndarray:
        return np.arange(count).reshape(-1, *(1,) * (rank - axis - 1))

    index = [np.zeros((), int) for _ in shape]
    outside = np.zeros((), bool)
    for k, axis in enumerate(axes.start_index_map):
        start = np.expand_dims(starts[..., k].astype(int), axes.offset_dims)
        index[axis] = np.clip(start, 0, shape[axis] - sizes[axis])
        outside = outside | (index[axis] != start)
    for axis, own in zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True):
        index[axis] = along(listing[own], shape[axis])
    for axis, own in zip(kept, axes.offset_dims, strict=True):
        index[axis] = index[axis] + along(own, sizes[axis])
    return tuple(index), outside


def gathered(
    x: np.ndarray,
    starts: np.ndarray,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Shape,
    mode: lax.GatherScatterMode,
    fill_value: float | None,
) -> np.ndarray:
    index, outside = _windows(x.shape, starts, dimension_numbers, slice_sizes)
    if mode == lax.GatherScatterMode.FILL_OR_DROP and outside.any():
        return np.where(outside, np.array(fill_value, x.dtype), x[index])
    return x[index]


def _scattered(
    operation: np.ufunc | None,
    x: np.ndarray,
    starts: np.ndarray,
    new: np.ndarray,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
) -> np.ndarray:
    """With no `operation` the new entries replace the old."""
    axes = lax.GatherDimensionNumbers(*map(tuple, dimension_numbers))
    dropped = (*axes.collapsed_slice_dims, *axes.operand_batching_dims)
    lengths = iter(new.shape[axis] for axis in axes.offset_dims)
    sizes = [1 if axis in dropped else next(lengths) for axis in range(x.ndim)]
    drops = mode != lax.GatherScatterMode.CLIP
    x = np.array(x, order="C")
    if starts.ndim == 1:
        # One window is written many times quicker as a slice.
        first = np.zeros(x.ndim, int)
        first[list(axes.start_index_map)] = starts
        window = _window(x.shape, list(first), sizes)
        if not drops or first.tolist() == [part.start for part in window]:
            new = new.reshape(sizes)
            x[window] = new if operation is None else operation(x[window], new)
        return x
    index, outside = _windows(x.shape, starts, axes, sizes)
    wanted = np.broadcast_to(~(outside & drops), new.shape)
    index = tuple(np.broadcast_to(part, new.shape)[wanted] for part in index)
    if operation is None:
        x[index] = new[wanted]
    else:
        operation.at(x, index, new[wanted])
    return x


WHOLE: dict[str, Rule] = {
    "reshape": reshaped,
    "squeeze": _squeezed,
    "transpose": _transposed,
    "rev": _reversed,
    "concatenate": _concatenated,
    "stack": _stacked,
    "unstack": _unstacked,
    "split": _split,
    "tile": _tiled,
    "slice": _sliced,
    "dynamic_slice": _sliced_at,
    "dynamic_update_slice": _updated_at,
    "pad": _padded,
    "iota": _counting,
    "empty": _blank,
    "empty2": _blank,
    "platform_index": _platform,
    "reduce_sum": partial(_reduced, np.add),
    "reduce_prod": partial(_reduced, np.multiply),
    "reduce_and": partial(_reduced, np.bitwise_and),
    "reduce_or": partial(_reduced, np.bitwise_or),
    "reduce_xor": partial(_reduced, np.bitwise_xor),
    "reduce_max": partial(_extreme, np.maximum),
    "reduce_min": partial(_extreme, np.minimum),
    "argmax": partial(_place_of, np.argmax),
    "argmin": partial(_place_of, np.argmin),
    "cumsum": partial(_accumulated, np.add),
    "cumprod": partial(_accumulated, np.multiply),
    "cummax": partial(_accumulated, np.maximum),
    "cummin": partial(_accumulated, np.minimum),
    "dot_general": _contracted,
    "threefry2x32": _threefry,
    "gather": gathered,
    "scatter": partial(_scattered, None),
    "scatter-add": partial(_scattered, np.add),
}


# These run other programs.


def branched(branches: Sequence[Rule], paths: int, which: np.ndarray, *given: np.ndarray) -> Any:
    return branches[min(max(int(which), 0), len(branches) - 1)](paths, *given)


def repeated(
    test: Rule, body: Rule, counts: tuple[int, int], paths: int, *given: np.ndarray
) -> Sequence[np.ndarray]:
    """`counts` are those of the constants of the test and of the body, which come first."""
    for_test = given[: counts[0]]
    for_body = given[counts[0] : sum(counts)]
    carry = given[sum(counts) :]
    while test(paths, *for_test, *carry)[0]:
        carry = body(paths, *for_body, *carry)
    return carry


def scanned(
    body: Rule, counts: tuple[int, int], turns: range, paths: int, *given: np.ndarray
) -> list[np.ndarray]:
    """`counts` are those of the constants and of what is carried. The rest has a row a turn."""
    constants = given[: counts[0]]
    carry = given[counts[0] : sum(counts)]
    by_turn = given[sum(counts) :]
    collected = {}
    for turn in turns:
        found = body(paths, *constants, *carry, *[rows[turn] for rows in by_turn])
        carry = found[: counts[1]]
        collected[turn] = found[counts[1] :]
    in_order = (collected[turn] for turn in sorted(turns))
    return [*carry, *map(np.array, zip(*in_order, strict=True))]
