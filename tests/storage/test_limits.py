"""Files that claim too much, and targets that are not plain files."""

import io
import json
import os
import re
import zipfile
from dataclasses import fields, is_dataclass
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pytest

from pfda_py import PfdaError, load
from pfda_py.storage.schema import SCHEMA, attributes, class_named

SAVED = sorted((Path(__file__).parents[1] / "saved" / "1").glob("*.pfda"))[0]
posix = pytest.mark.skipif(os.name != "posix", reason="needs groups and pipes")


def with_member(path, name, content, saved=SAVED):
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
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


def stated_numbers(value, place=()):
    """The place of each whole number in a record's fields, but for references and data labels."""
    if isinstance(value, list):
        for j, item in enumerate(value):
            yield from stated_numbers(item, (*place, j))
    elif isinstance(value, dict) and not value.keys() & {"array", "record", "dict"}:
        for key, item in value.items():
            yield from stated_numbers(item, (*place, key))
    elif type(value) is int:
        yield place


# Counts of data and of steps size nothing, and may be any whole number that is not negative.
UNBOUNDED = {"iterations", "lost_subjects", "dropped_rows", "nobs", "n_candidates"}


@pytest.mark.parametrize("name", ["1/single.binary", "4/nested", "4/flars", "5/default"])
def test_every_size_and_count_is_checked(name, tmp_path):
    saved, tried = SAVED.parents[1] / f"{name}.pfda", set()
    text = zipfile.ZipFile(saved).read("fit.json")
    for j, record in enumerate(json.loads(text)["records"]):
        for place in stated_numbers(record["fields"]) if record["class"] != "Control" else ():
            if (record["class"], place[0]) in tried or place[0] == "levels":
                continue
            tried.add((record["class"], place[0]))
            for value in [-7] if place[0] in UNBOUNDED else [-7, 10**9]:
                manifest = json.loads(text)
                reduce(getitem, place[:-1], manifest["records"][j]["fields"])[place[-1]] = value
                with pytest.raises(PfdaError, match="damaged"):
                    load(with_member(tmp_path / "f", "fit.json", json.dumps(manifest), saved))
    assert len(tried) > 10


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (r'"k": \[\d', '"k": [7'),
        (r'"n_covariates": \d', '"n_covariates": 9'),
        (r"251, 1]", "1e9, 1]"),
    ],
)
def test_sizes_that_disagree_with_the_arrays(old, new, tmp_path):
    saved = SAVED.parent / "single.continuous.pfda"
    text = zipfile.ZipFile(saved).read("fit.json").decode()
    changed = re.sub(old, new.replace("1e9", str(10**9)), text)
    with pytest.raises(PfdaError, match="does not match"):
        load(with_member(tmp_path / "fit.pfda", "fit.json", changed, saved))


def test_the_schema_lists_every_field():
    for name in SCHEMA:
        if is_dataclass(kind := class_named(name)):
            own = {field.name for field in fields(kind)} - {"context"}
            assert set(attributes(name).values()) == own, name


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
