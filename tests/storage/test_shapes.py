"""Every saved array has a shape in the schema, and a file with one cut short is refused."""

import json
import re
import zipfile
from dataclasses import fields, is_dataclass

import numpy as np
import pytest
from saved_cases import FOLDER

from pfda_py import PfdaError, load
from pfda_py.storage import archive
from pfda_py.storage.schema import SCHEMA, class_named, shapes

# The fields, each with an axis, that still give a legitimate fit when they are shorter.
MAY_BE_SHORTER = {
    # The table of times and ranks is interpolated, so it may have any number of times.
    ("ErrorModel.clock", 1),
}


def test_every_array_field_has_a_shape():
    for name in SCHEMA:
        for field in fields(kind) if is_dataclass(kind := class_named(name)) else ():
            if re.search(r"[aA]rray|Index|DataFrame", str(field.type)):
                assert field.name in shapes(name), f"{name}.{field.name}"


def arrays_of(saved):
    """The name of each array in a file, with the first field that holds it."""
    with zipfile.ZipFile(saved) as opened:
        manifest = json.loads(opened.read("fit.json"))
    holders = {}
    for record in [*manifest["records"], {"class": "result", "fields": {"parts": manifest}}]:
        for field, value in record["fields"].items():
            for number in re.findall(r'"array": (\d+)', json.dumps(value)):
                holders.setdefault(f"{number}.npy", f"{record['class']}.{field}")
    return holders


@pytest.mark.parametrize(
    "saved", sorted(FOLDER.glob(f"{archive.VERSION}/*.pfda")), ids=lambda path: path.stem
)
def test_an_array_cut_short_is_refused(saved, monkeypatch):
    with zipfile.ZipFile(saved) as opened:
        holders = arrays_of(saved)
        whole = {member: archive.read_array(opened, member) for member in holders}
        assert len(whole) == len(opened.namelist()) - 1
    # Handing the arrays over from memory is much quicker than writing a file for each cut.
    given, accepted = dict(whole), set()
    monkeypatch.setattr(archive, "read_array", lambda _, member: given[member])
    load(saved)
    for member, array in whole.items():
        for axis in np.flatnonzero(array.shape).tolist():
            given[member] = np.delete(array, -1, axis)
            try:
                load(saved)
            except PfdaError:
                continue
            accepted.add((holders[member], axis))
        given[member] = array
    assert accepted <= MAY_BE_SHORTER
