"""A tree's graph in the formats of other programs, which take no arrays."""

import io
import json
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import networkx

_OURS = "weight", "level", "time"
# NetworkX gives these a meaning in GEXF. It writes an attribute `key` under the last name.
_RESERVED = "id", "label", "pid", "parents", "start", "end", "spells", "viz", "networkx_key"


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


def flat(graph: "networkx.DiGraph", names: Sequence[str]) -> "networkx.DiGraph":
    """With text for the nodes' names, and an attribute per coordinate."""
    import networkx

    keys = _attributes(names)
    for _, data in graph.nodes(data=True):
        data.update(zip(keys, data.pop("state").tolist(), strict=True), time=float(data["time"]))
    return networkx.relabel_nodes(graph, lambda node: "{}-{}".format(*node))


def node_link(graph: "networkx.DiGraph") -> dict[str, object]:
    import networkx

    return networkx.node_link_data(graph, edges="edges")


def save(graph: "networkx.DiGraph", path: str | os.PathLike[str]) -> None:
    """In one step, so that a failure leaves what was there."""
    import networkx

    target, data = Path(os.path.realpath(path)), io.BytesIO()
    writers = {
        ".graphml": networkx.write_graphml,
        ".gexf": networkx.write_gexf,
        ".json": lambda graph, file: file.write(json.dumps(node_link(graph)).encode()),
    }
    if Path(path).suffix.lower() not in writers:
        raise ValueError(f"path is {path}; end it in one of {', '.join(writers)}.")
    if not target.parent.is_dir() or (target.exists() and not target.stat().st_mode & 0o222):
        raise OSError(f"cannot write {path}: its folder is missing, or it is read-only.")
    writers[Path(path).suffix.lower()](graph, data)
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        draft = Path(folder) / target.name
        draft.write_bytes(data.getvalue())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
