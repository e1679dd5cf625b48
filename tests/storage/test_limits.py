"""Files that claim too much, and targets that are not plain files."""

import io
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest

from pfda_py import PfdaError, load

SAVED = sorted((Path(__file__).parents[1] / "saved" / "1").glob("*.pfda"))[0]
posix = pytest.mark.skipif(os.name != "posix", reason="needs groups and pipes")


def with_member(path, name, content):
    with zipfile.ZipFile(SAVED) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for member in old.namelist():
            new.writestr(member, content if member == name else old.read(member))
    return path


def test_a_file_that_unpacks_to_too_much(tmp_path):
    with pytest.raises(PfdaError, match="would unpack to 40,"):
        load(with_member(tmp_path / "fit.pfda", "fit.json", b" " * 40_000_000))


def test_an_array_that_claims_too_much(tmp_path):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, fields)
    with pytest.raises(PfdaError, match="claims 1,000,000,000,000 values"):
        load(with_member(tmp_path / "fit.pfda", "0.npy", header.getvalue()))


@posix
def test_a_pipe_is_refused(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(PfdaError, match="not a regular file"):
        load(SAVED).save(pipe)
    assert pipe.is_fifo()


@posix
def test_the_group_is_kept(tmp_path):
    groups = [g for g in ([1] if os.geteuid() == 0 else os.getgroups()) if g != os.getegid()]
    if not groups:
        pytest.skip("needs a second group")
    (path := tmp_path / "fit.pfda").touch(0o640)
    os.chown(path, -1, groups[0])
    load(SAVED).save(path)
    assert (path.stat().st_gid, path.stat().st_mode & 0o777) == (groups[0], 0o640)
