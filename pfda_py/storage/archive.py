"""Writing a saved fit atomically, and reading one with its checks."""

import json
import os
import secrets
import stat
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np

from pfda_py.arrays import Array
from pfda_py.errors import PfdaError, warn
from pfda_py.storage.checks import check_result
from pfda_py.storage.codec import Reader, Writer
from pfda_py.storage.limits import check_members, read_array, read_bytes
from pfda_py.storage.schema import class_named, name_of
from pfda_py.storage.shapes import check_shapes

FORMAT, VERSION = "pfda_py fit", 6
_MANIFEST = "fit.json"

PathLike = str | os.PathLike[str]


def save(path: PathLike, kind: type, parts: tuple[Any, ...]) -> None:
    """Write the result ``kind(*parts)``. Whatever goes wrong, an earlier file stays whole."""
    target, writer = _as_path(path).resolve(), Writer()
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise PfdaError(
            f"{path} is a pipe or a device, not a regular file. Save under another name."
        )
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "class": name_of(kind),
        "parts": writer(parts),
    }
    text = json.dumps(manifest | {"records": writer.records}, allow_nan=False)
    temporary = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with open(temporary, "xb") as file:
            if target.is_file():
                _keep_access(temporary, target)
            _write(file, text, writer.arrays)
        os.replace(temporary, target)
    except OSError as error:
        reason = (
            f"The fit was not saved, and any earlier file is unchanged. {error.strerror or error}"
        )
        raise type(error)(error.errno, reason, str(path)) from error
    finally:
        if temporary.exists():
            temporary.unlink()


def _keep_access(temporary: Path, target: Path) -> None:
    """Give the new file the owner, group and permissions of the one that it replaces."""
    earlier = target.stat()
    mode = earlier.st_mode
    if hasattr(os, "chown"):
        for owner, group in ((-1, earlier.st_gid), (earlier.st_uid, -1)):
            with suppress(OSError):
                os.chown(temporary, owner, group)
    if temporary.stat().st_gid != earlier.st_gid:
        mode = mode & ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
        warn(f"{target} could not keep its group, of which you are not a member.")
    temporary.chmod(mode)


def _write(file: IO[bytes], manifest: str, arrays: list[Array]) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_MANIFEST, manifest)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    file.flush()
    os.fsync(file.fileno())


def load(path: PathLike, *, context: Mapping[str, Any] | None = None) -> Any:
    """Open a saved fit, or raise a `PfdaError` that says why it cannot be."""
    if not isinstance(context, Mapping | None):
        raise PfdaError(f"context must be a dict of names, not {type(context).__name__}.")
    with open(_as_path(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                check_members(archive, _MANIFEST, os.fstat(file.fileno()).st_size)
                return _read(archive, context or {})
        except MemoryError:
            raise
        except PfdaError as error:
            raise type(error)(f"{path} cannot be opened. {error}") from None
        except Exception as error:  # damage can show as almost anything
            raise PfdaError(
                f"{path} is not a fit saved by pfda_py, or is truncated or damaged "
                f"({type(error).__name__}: {error})."
            ) from error


def _read(archive: zipfile.ZipFile, context: Mapping[str, Any]) -> Any:
    manifest = json.loads(read_bytes(archive, _MANIFEST))
    if manifest["format"] != FORMAT:
        raise ValueError(f"its format is {manifest['format']!r}")
    if manifest["version"] > VERSION:
        raise PfdaError(
            f"It is in format version {manifest['version']}, newer than version {VERSION}, "
            "the latest that this release reads. Upgrade pfda_py."
        )

    @cache
    def array(number: int) -> Array:
        return read_array(archive, f"{number}.npy")

    read = Reader(manifest["records"], array, context, manifest["version"])
    parts = read(manifest["parts"])
    check_shapes(parts)
    check_result(manifest["class"], parts)
    return class_named(manifest["class"])(*parts)


def _as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise PfdaError(f"path must be the name of a file, not {type(path).__name__}.")
    return Path(path).expanduser()
