"""Reading the members of a saved fit without trusting the sizes that they claim."""

import math
import zipfile

import numpy as np

from pfda_py.arrays import Array
from pfda_py.errors import PfdaError

_ALLOWANCE = 16_000_000
# At the level that `save` uses, deflate shrinks even zeros only about 230-fold.
_ARRAY_RATIO, _TEXT_RATIO = 300, 50


def check_members(archive: zipfile.ZipFile, manifest: str, size: int) -> None:
    """Refuse an archive of `size` bytes that unpacks to more than a saved fit can."""
    members = archive.infolist()
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise ValueError("it is not compressed with deflate")
    total, text = sum(m.file_size for m in members), archive.getinfo(manifest).file_size
    if total > _ALLOWANCE + _ARRAY_RATIO * size or text > _ALLOWANCE + _TEXT_RATIO * size:
        raise PfdaError(f"Its {size:,} bytes would unpack to {total:,}, which no saved fit does.")


def read_bytes(archive: zipfile.ZipFile, name: str) -> bytes:
    """Read a member, unpacking no more than its stated size."""
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size)


def read_array(archive: zipfile.ZipFile, name: str) -> Array:
    """Read an array, unless its header claims more values than the member holds."""
    size, npy = archive.getinfo(name).file_size, np.lib.format
    with archive.open(name) as member:
        first = npy.read_magic(member) == (1, 0)
        if not first and int.from_bytes(member.peek(4)[:4], "little") > size:  # type: ignore[attr-defined]
            raise PfdaError(f"The header of its array {name} is longer than the array.")
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
            member
        )
        if (count := math.prod(shape)) * max(dtype.itemsize, 1) > size:
            raise PfdaError(f"Its array {name} claims {count:,} values, but has {size:,} bytes.")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)
