"""Files that are whole or absent, and that say which format they are in."""

import io
import json
import os
import secrets
import warnings
from pathlib import Path
from typing import Any

# Our files have too few accented letters to tell one code page from another, so we offer one.
_ENCODINGS = (
    "ascii utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 utf-32-le utf-32-be cp1252".split()
)
# No file that this package writes comes near this size, so a larger one is the wrong file.
MOST_STORED_BYTES = 2**28


def is_read_only(path: Path) -> bool:
    """Replacing a file asks the folder's leave only, and the superuser has it anyway."""
    return path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222)


def written(text: str, path: str | os.PathLike[str] | None) -> str:
    """The text, also written to `path` if one is given."""
    if path is not None:
        write_atomically(path, text.encode())
    return text


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Replace `path` in one step, so that a failure leaves what was there."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file. Give a file name.")
    if is_read_only(target):
        raise PermissionError(f"cannot write {path}: it is read-only. Give another name.")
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
    # It is imported here, so that a program which reads no file does not wait for it.
    import chardet

    with open(path, "rb") as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise ValueError(f"{path} is over the limit of {limit:,} bytes. Is it the right file?")
    found = chardet.detect(data, max_bytes=limit, include_encodings=_ENCODINGS, compat_names=False)
    if found["encoding"] is None:
        raise ValueError(f"{path} is not a text file. Save it as plain text, in UTF-8.")
    if found["encoding"] == "cp1252":
        warnings.warn(
            f"{path} is not UTF-8, so it is read as Windows-1252. If labels look wrong, save it "
            "as UTF-8.",
            stacklevel=2,
        )
    return io.TextIOWrapper(io.BytesIO(data), found["encoding"], errors="replace").read()


def json_of(text: str, path: str | os.PathLike[str]) -> Any:
    try:
        return json.loads(text)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}. Restore or save it again.") from None


def read_stored(path: str | os.PathLike[str], kind: str, version: int) -> dict[str, Any]:
    """A JSON file that this package wrote, of this kind and at most this version."""
    content = json_of(read_text(path, MOST_STORED_BYTES), path)
    return require_format(content, path, kind, version)


def require_format(
    content: Any, path: str | os.PathLike[str], kind: str, version: int
) -> dict[str, Any]:
    if not isinstance(content, dict) or content.get("format") != kind:
        raise ValueError(f'{path} does not hold "format": "{kind}". Is it the right file?')
    found = content.get("version")
    if found not in range(1, version + 1):
        newer = isinstance(found, int) and found > version
        raise ValueError(
            f"{path} has format version {found!r:.60}, and this release reads up to {version}. "
            + ("Upgrade wiener-cubature." if newer else "Restore it, as a number with no quotes.")
        )
    return content
