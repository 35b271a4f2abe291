"""Files that are whole or absent, and that say which format they are in."""

import json
import os
import secrets
import warnings
from pathlib import Path
from typing import Any


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Replace `path` in one step, so that a failure leaves what was there."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file. Give a file name.")
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read_text(path: str | os.PathLike[str], limit: int) -> str:
    """Text as editors and spreadsheets save it: UTF-8, -16, -32 or Windows-1252."""
    with open(path, "rb") as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise ValueError(f"{path} is over the limit of {limit:,} bytes. Is it the right file?")
    try:
        text, line = data.decode(json.detect_encoding(data)), 0
    except UnicodeDecodeError as error:
        text, line = data.decode("cp1252", errors="replace"), data.count(b"\n", 0, error.start) + 1
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Save it as plain text, in UTF-8.")
    if line:
        warnings.warn(
            f"{path}, line {line}: not UTF-8, so the file is read as Windows-1252. If labels look "
            "wrong, save it as UTF-8.",
            stacklevel=2,
        )
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def read_stored(path: str | os.PathLike[str], kind: str, version: int) -> dict[str, Any]:
    """A JSON file that this package wrote, of this kind and at most this version."""
    try:
        content = json.loads(read_text(path, 2**28))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}. Restore or save it again.") from None
    return require_format(content, path, kind, version)


def require_format(
    content: Any, path: str | os.PathLike[str], kind: str, version: int
) -> dict[str, Any]:
    if not isinstance(content, dict) or content.get("format") != kind:
        raise ValueError(f'{path} does not hold "format": "{kind}". Is it the right file?')
    if content.get("version") not in range(1, version + 1):
        raise ValueError(
            f"{path} has format version {content.get('version')!r}, and this release reads up "
            f"to {version}. Upgrade wiener-cubature."
        )
    return content
