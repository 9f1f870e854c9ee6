"""The file format of checkpoints and saved results: a NumPy `.npz` archive with a JSON header.

Nothing is pickled. A file is written beside its destination and then renamed, so a reader sees
the old contents or the new, and never a part.
"""

import contextlib
import json
import os
import struct
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, TypeVar

import jax
import numpy as np
from numpy.lib.npyio import NpzFile

from jaxreflect.core.types import Array, Json, Tree
from jaxreflect.errors import StorageError
from jaxreflect.storage.drafts import replacing

T = TypeVar("T")

VERSION = 2
_HEADER = "jaxreflect"

_END_RECORD = struct.Struct("<10xH10x")
"""What closes a zip archive, of which only the number of members is read."""

_MOST = 0xFFFF
"""The most members that this record can state, and the longest comment that can follow it."""


def stored_name(field: str) -> str:
    """Return what files call a field. One that the code has renamed keeps its first name there."""
    return {"wide_jitter_probability": "timid", "converged_windows": "calm"}.get(field, field)


def flatten(tree: Tree, prefix: str) -> dict[str, Array]:
    """Name each leaf by its path."""
    leaves = jax.tree.flatten_with_path(tree)[0]
    paths = ((jax.tree_util.keystr(path, simple=True, separator="/"), x) for path, x in leaves)
    return {prefix + "/".join(map(stored_name, path.split("/"))): x for path, x in paths}


def unflatten(arrays: dict[str, Array], template: Tree, prefix: str) -> Tree:
    """Undo `flatten`."""
    try:
        leaves = [arrays[name] for name in flatten(template, prefix)]
    except KeyError as missing:
        raise StorageError(
            f"the file lacks {missing}, so it is damaged or from another kind of run"
        ) from None
    return jax.tree.unflatten(jax.tree.structure(template), leaves)


def write(path: Path, kind: str, header: dict[str, Json], arrays: dict[str, Array]) -> None:
    """Replace `path` atomically. If that fails, it is left as it was."""
    text = json.dumps({"version": VERSION, "kind": kind, **header})
    contents: dict[str, Tree] = {_HEADER: np.frombuffer(text.encode(), np.uint8), **arrays}
    try:
        with replacing(path) as file:
            np.savez(file, **contents)
    except OSError as error:
        raise StorageError(
            f"cannot write {str(path)!r}: {error.strerror or error}. Whatever it held is intact; "
            "free some space, or choose a folder that exists and is writable"
        ) from error


def damaged(path: Path, fault: str = "") -> StorageError:
    """Return the error for a file that cannot be understood."""
    return StorageError(
        f"{str(path)!r} is truncated, damaged or not a jaxreflect file{fault and ': '}{fault}. It "
        "was left as it is; restore it from a copy, or choose another path"
    )


class _Entries(dict[str, T]):
    """A file's arrays, or its header. To ask for one that is not there is to find damage."""

    def __init__(self, path: Path, entries: Mapping[str, T]) -> None:
        super().__init__(entries)
        self._path = path

    def __missing__(self, name: str) -> T:
        raise damaged(self._path, f"it lacks {name!r}")


def _check_archive(file: BinaryIO, archive: zipfile.ZipFile) -> None:
    """Check every checksum, and that the directory, which has none, lists every member."""
    file.seek(max(0, file.seek(0, os.SEEK_END) - _END_RECORD.size - _MOST))
    tail = file.read()
    (stated,) = _END_RECORD.unpack_from(tail, tail.rindex(b"PK\5\6"))
    if stated != min(len(set(archive.namelist())), _MOST) or archive.testzip() is not None:
        raise zipfile.BadZipFile


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[BinaryIO, NpzFile]]:
    """Open an archive. Whatever goes wrong while it is read is a `StorageError`."""
    try:
        with path.open("rb") as file, NpzFile(file, allow_pickle=False) as archive:
            yield file, archive
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise StorageError(f"cannot read {str(path)!r}: {error.strerror}") from error
    except (StorageError, MemoryError):
        raise
    except Exception as error:  # zipfile, its codecs and NumPy's parser raise a dozen kinds
        raise damaged(path) from error


def read(path: Path, *kinds: str) -> tuple[dict[str, Json], dict[str, Array]]:
    """Return a file's header and arrays, after checking every checksum."""
    with _opened(path) as (file, archive):
        # This comes first, since a damaged shape could ask for any amount of memory.
        _check_archive(file, archive.zip)  # type: ignore[arg-type]
        header = _Entries(path, json.loads(archive[_HEADER].tobytes()))
        if header["version"] > VERSION:
            raise StorageError(
                f"{str(path)!r} has format version {header['version']}, and this jaxreflect reads "
                f"up to {VERSION}; upgrade jaxreflect"
            )
        arrays: dict[str, Array] = _Entries(path, {n: archive[n] for n in archive if n != _HEADER})
    for name, array in arrays.items():
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "biufc":
            raise damaged(path, f"{name!r} is not an array of numbers")
    if header["kind"] not in kinds:
        remedy = "pass it as checkpoint=" if header["kind"] == "checkpoint" else "use rf.load"
        raise StorageError(
            f"{str(path)!r} holds {header['kind']}, not {' or '.join(kinds)}; to open it, {remedy}"
        )
    return header, arrays


def precision_of(path: Path) -> str | None:
    """Return the precision that a file commits a call to, or `None` if there is nothing to lose.

    That is so if there is no file, or only a checkpoint of warm-up in float32.
    """
    if not path.exists():
        return None
    try:
        with _opened(path) as (_, archive):
            precision = json.loads(archive[_HEADER].tobytes())["problem"]["precision"]
            begun = any(not name.startswith((_HEADER, "tuning/")) for name in archive.files)
    except (StorageError, MemoryError):
        return "unknown"  # `read` will say what is wrong
    return precision if begun or precision != "float32" else None


def restore(tree: Tree) -> Tree:
    """Return loaded arrays as JAX arrays, or as they are if that would lose precision."""
    return jax.tree.map(
        lambda x: jax.device_put(x) if jax.dtypes.canonicalize_dtype(x.dtype) == x.dtype else x,
        tree,
    )


def pack(tree: Tree, arrays: dict[str, Array] | None = None) -> tuple[Json, dict[str, Array]]:
    """Split nested dicts, lists and tuples into a JSON layout and the arrays that it names."""
    arrays = {} if arrays is None else arrays
    if tree is None:
        return None, arrays
    if type(tree) is dict and all(isinstance(key, str | int) for key in tree):
        return {"dict": [[key, pack(item, arrays)[0]] for key, item in tree.items()]}, arrays
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [pack(item, arrays)[0] for item in tree]}, arrays
    if not isinstance(tree, np.ndarray | np.generic | int | float):
        raise StorageError(f"a {type(tree).__name__} cannot be saved; use dicts, lists and tuples")
    arrays[name := f"array{len(arrays)}"] = np.asarray(tree)
    return name, arrays


def unpack(layout: Json, arrays: dict[str, Array]) -> Tree:
    """Undo `pack`."""
    if layout is None or isinstance(layout, str):
        return layout and arrays[layout]
    ((kind, items),) = layout.items()
    if kind == "dict":
        return {key: unpack(item, arrays) for key, item in items}
    return (list if kind == "list" else tuple)(unpack(item, arrays) for item in items)
