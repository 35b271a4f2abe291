"""What the package reads off a user's subclass: its numbers, its name and its settings."""

import dataclasses
import numbers
from collections.abc import Hashable

import jax
import numpy as np
from jaxtyping import Array

from cubature._core import checks


def is_built_in(cls: type) -> bool:
    return cls.__module__.startswith("cubature.")


def built_in_base(thing: object) -> type:
    """The nearest class of this package that `thing` is an instance of."""
    return next(cls for cls in type(thing).__mro__ if is_built_in(cls))


def arguments(thing: object) -> dict[str, object]:
    """What the constructor of its `built_in_base` was given."""
    fields = dataclasses.fields(built_in_base(thing))
    values = {field.name: getattr(thing, field.name) for field in fields}
    return {name: value for name, value in values.items() if value is not None}


def overrides(thing: object, *names: str) -> bool:
    """Whether a user's class has replaced any of these members."""
    users = [cls for cls in type(thing).__mro__ if not is_built_in(cls)]
    return any(name in vars(cls) for cls in users for name in names)


def settings(thing: object) -> dict[str, object]:
    """The fields of a dataclass, and whatever else was stored on the instance."""
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    stored = {**{field.name: getattr(thing, field.name) for field in fields}, **vars(thing)}
    return {name: value for name, value in stored.items() if name[0] != "_"}


def numeric_fields(module: object) -> dict[str, Array]:
    """The fields that hold real numbers. Counts, flags and static fields decide structure."""
    found = {}
    for field in dataclasses.fields(module):  # type: ignore[arg-type]
        value = getattr(module, field.name)
        leaves = value if isinstance(value, list | tuple) and value else [value]
        real = all(isinstance(a, numbers.Real | np.ndarray | jax.Array) for a in leaves)
        counts = str(getattr(field.type, "__name__", field.type)).startswith(("int", "bool"))
        if real and not (counts or isinstance(value, bool) or field.metadata.get("static")):
            found[field.name] = checks.number(field.name, value, max_rank=checks.ANY_RANK)
    return found


def frozen_settings(value: object) -> Hashable:
    """A key that is equal where the settings are, arrays and lists among them."""
    if isinstance(value, np.ndarray | jax.Array):
        return value.shape, np.asarray(value).tobytes()
    if isinstance(value, list | tuple):
        return tuple(map(frozen_settings, value))
    if isinstance(value, dict):
        return tuple((key, frozen_settings(item)) for key, item in value.items())
    if isinstance(value, Hashable):
        return value
    if hasattr(value, "__dict__"):
        return id(type(value)), frozen_settings(vars(value))
    return id(value)
