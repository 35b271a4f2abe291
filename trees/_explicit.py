"""A tree held in memory: its levels, its graph, its files and its picture."""

import io
import json
import os
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from trees._branching import Branching, State

if TYPE_CHECKING:
    import networkx
    from matplotlib.axes import Axes

# A graph's nodes are limited, as NetworkX takes about a kilobyte for each.
_MAX_GRAPH_NODES = 500_000
# This many nodes of each level are drawn, the heaviest first.
_DRAWN = 3000
# Nodes with less than this share of the heaviest one's weight would only stretch the axis.
_FAINTEST = 1e-6
# Every node has these attributes, so no coordinate may take their names.
_OURS = "weight", "level", "time"
# NetworkX gives these a meaning in GEXF. It writes an attribute `key` under the last name.
_RESERVED = "id", "label", "pid", "parents", "start", "end", "spells", "viz", "networkx_key"


def _area(weight: float | np.ndarray) -> np.ndarray:
    return 1 + 200 * np.sqrt(weight)


@dataclass(frozen=True)
class Level:
    """The nodes at one depth. `parents` index the level above; `branches` say how they came."""

    time: float
    # Their shape is (nodes, dim).
    states: np.ndarray
    weights: np.ndarray
    parents: np.ndarray
    branches: np.ndarray


class ExplicitTree:
    """Every level of a weighted tree. `states` and `weights` are those of its leaves."""

    # This many nodes take a few hundred megabytes.
    max_nodes: ClassVar[int] = 5_000_000

    def __init__(
        self,
        levels: Sequence[Level],
        label: Callable[[int], str] = str,
        names: Sequence[str] | None = None,
    ) -> None:
        self._levels = tuple(levels)
        self._label = label
        self.steps = len(levels) - 1
        self.states = levels[-1].states
        self.weights = levels[-1].weights
        self.names = tuple(names or (f"x[{i}]" for i in range(self.states.shape[1])))

    def __repr__(self) -> str:
        sizes = ", ".join(f"{len(level.weights):,}" for level in self._levels)
        return f"ExplicitTree(steps={self.steps}, nodes per level: {sizes})"

    def level(self, k: int) -> Level:
        """Level k: 0 is the root, and -1 the leaves."""
        if not -self.steps - 1 <= k <= self.steps:
            raise IndexError(f"level is {k}; this tree has levels 0 to {self.steps}.")
        return self._levels[k]

    def expectation(self, f: Callable[[Array], object]) -> np.ndarray:
        """The weighted sum over the leaves of f, a JAX function of one state."""
        with jax.enable_x64(True):
            values = np.asarray(jax.vmap(f)(jnp.asarray(self.states)), dtype=float)
        bad = np.argwhere(~np.isfinite(values))
        if len(bad):
            raise ValueError(
                f"f returned {values[tuple(bad[0])]} (NaN or infinite) at the state "
                f"{self.states[bad[0, 0]]}; make it finite there."
            )
        return (np.moveaxis(values, 0, -1) * self.weights).sum(axis=-1)

    def to_networkx(self) -> "networkx.DiGraph":
        """Nodes (level, index) have `state`, `weight`, `level` and `time`.

        Edges have `branch`, a label, and `weight`, the child's weight over its parent's.
        """
        import networkx

        nodes = sum(len(level.weights) for level in self._levels)
        if nodes > _MAX_GRAPH_NODES:
            raise ValueError(
                f"the tree has {nodes:,} nodes, and a graph may have {_MAX_GRAPH_NODES:,}. "
                "Use fewer steps, or read the arrays of level(k)."
            )
        graph = networkx.DiGraph()
        for k, level in enumerate(self._levels):
            graph.add_nodes_from(
                ((k, i), {"state": state, "weight": float(w), "level": k, "time": level.time})
                for i, (state, w) in enumerate(zip(level.states, level.weights, strict=True))
            )
            if k:
                labels = {b: self._label(int(b)) for b in np.unique(level.branches)}
                above = self._levels[k - 1].weights[level.parents]
                share = level.weights / np.where(above != 0, above, 1)
                graph.add_edges_from(
                    ((k - 1, int(p)), (k, i), {"branch": labels[b], "weight": float(share[i])})
                    for i, (p, b) in enumerate(zip(level.parents, level.branches, strict=True))
                )
        return graph

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the graph as .graphml, .gexf or node-link .json, which networkx reads back.

        Nodes are called "level-index", and have an attribute for each coordinate.
        """
        _save(_flat(self.to_networkx(), self.names), path)

    def node_link_data(self) -> dict[str, object]:
        """What `save` writes as JSON."""
        return _node_link(_flat(self.to_networkx(), self.names))

    def plot(
        self, ax: "Axes | None" = None, *, coordinate: int = 0, size: tuple[float, float] = (7, 4.5)
    ) -> "Axes":
        """Draw one coordinate against time; heavier nodes are larger and darker."""
        from matplotlib import pyplot
        from matplotlib.collections import LineCollection

        if not 0 <= coordinate < len(self.names):
            raise ValueError(f"coordinate is {coordinate}; pass 0 to {len(self.names) - 1}.")
        ax = ax or pyplot.subplots(figsize=size, layout="constrained")[1]
        for k, level in enumerate(self._levels):
            weights = np.abs(level.weights)
            shown = np.argsort(-weights)[:_DRAWN]
            shown = shown[weights[shown] >= _FAINTEST * weights.max()]
            shade = np.sqrt(weights[shown] / weights.max())
            ends = np.column_stack(
                [np.full(len(shown), level.time), level.states[shown, coordinate]]
            )
            if k:
                above = self._levels[k - 1]
                origin = above.states[level.parents[shown], coordinate]
                starts = np.column_stack([np.full(len(shown), above.time), origin])
                lines = LineCollection(list(np.stack([starts, ends], axis=1)), linewidths=0.6)
                lines.set_alpha(0.03 + 0.5 * shade)
                ax.add_collection(lines)
            ax.scatter(
                ends[:, 0],
                ends[:, 1],
                s=_area(weights[shown]),
                color="navy",
                alpha=0.15 + 0.6 * shade,
                linewidths=0,
                zorder=3,
            )
        for weight in (1, 0.1, 0.01, 0.001):
            ax.scatter(
                [], [], s=_area(weight), color="navy", alpha=0.6, linewidths=0, label=f"{weight:g}"
            )
        ax.legend(title="weight", loc="upper left", fontsize=8, title_fontsize=8, labelspacing=0.9)
        ax.set(xlabel="time", ylabel=self.names[coordinate])
        ax.set_title(f"{self.steps} steps, {len(self.weights):,} leaves")
        return ax


def grow(
    branching: Branching,
    root: State,
    depth: int,
    *,
    times: Sequence[float] | np.ndarray | None = None,
    observe: Callable[[State], Array] | None = None,
) -> ExplicitTree:
    """The whole tree below the state vector `root`; `branch` sees states as (dim, nodes).

    With `observe`, the state may be any pytree, which `observe` turns into (dim, nodes) for the
    record. `times` labels the levels, which are otherwise counted from 0.
    """
    if depth < 0:
        raise ValueError(f"depth is {depth}; pass a whole number from 0 up.")
    times = range(depth + 1) if times is None else times
    if len(times) != depth + 1:
        raise ValueError(f"times has {len(times)} entries; pass one per level, {depth + 1}.")
    if depth * np.log(branching.size) > np.log(ExplicitTree.max_nodes):
        leaves = f"{branching.size**depth:,}" if depth < 20 else f"{branching.size}^{depth}"
        raise ValueError(
            f"{depth} steps of {branching.size:,} branches give {leaves} leaves, and a tree held "
            f"in memory may have {ExplicitTree.max_nodes:,}. Use fewer steps, or recombine it."
        )
    if observe is None:
        root = np.asarray(root, dtype=float).reshape(-1, 1)
        observe = jnp.asarray

    @jax.jit
    def step(level: int, state: State) -> tuple[State, Array, Array]:
        state, weight = branching.expand(level, state)
        return state, weight, observe(state)

    none = np.zeros(0, dtype=int)
    with jax.enable_x64(True):
        state = jax.tree.map(jnp.asarray, root)
        levels = [Level(float(times[0]), np.asarray(observe(state)).T, np.ones(1), none, none)]
        for k in range(depth):
            state, conditional, seen = step(k, state)
            branches, parents = np.divmod(np.arange(len(conditional)), len(levels[-1].weights))
            weights = levels[-1].weights[parents] * np.asarray(conditional)
            levels.append(
                Level(float(times[k + 1]), np.asarray(seen).T, weights, parents, branches)
            )
    return ExplicitTree(levels)


# The formats of other programs, which take no arrays.


def _attributes(names: Sequence[str]) -> list[str]:
    """A coordinate's own name, or where that is taken, the first free one with state_ before it."""
    taken = {*_OURS, *_RESERVED}
    attributes = []
    for name in names:
        attribute = name
        while attribute in taken or (attribute != name and attribute in names):
            attribute = f"state_{attribute}"
        taken.add(attribute)
        attributes.append(attribute)
    return attributes


def _flat(graph: "networkx.DiGraph", names: Sequence[str]) -> "networkx.DiGraph":
    """With text for the nodes' names, and an attribute per coordinate."""
    import networkx

    keys = _attributes(names)
    for _, data in graph.nodes(data=True):
        data["time"] = float(data["time"])
        data.update(zip(keys, data.pop("state").tolist(), strict=True))
    return networkx.relabel_nodes(graph, lambda node: "{}-{}".format(*node))


def _node_link(graph: "networkx.DiGraph") -> dict[str, object]:
    import networkx

    return networkx.node_link_data(graph, edges="edges")


def _save(graph: "networkx.DiGraph", path: str | os.PathLike[str]) -> None:
    """Write the file in one step, so that a failure leaves what was there."""
    import networkx

    target = Path(os.path.realpath(path))
    suffix = Path(path).suffix.lower()
    writers = {
        ".graphml": networkx.write_graphml,
        ".gexf": networkx.write_gexf,
        ".json": lambda graph, file: file.write(json.dumps(_node_link(graph)).encode()),
    }
    if suffix not in writers:
        raise ValueError(f"path is {path}; end it in one of {', '.join(writers)}.")
    read_only = target.exists() and not target.stat().st_mode & 0o222
    if read_only or not target.parent.is_dir():
        raise OSError(f"cannot write {path}: its folder is missing, or it is read-only.")
    data = io.BytesIO()
    writers[suffix](graph, data)
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        draft = Path(folder) / target.name
        draft.write_bytes(data.getvalue())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
