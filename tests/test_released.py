"""What a release offered stays: names, import paths, arguments and saved fixtures."""

import hashlib
import json

import numpy as np
import pandas as pd
import pytest
from public_interface import FOLDER, describe, find
from released_fits import FIXED_CALLS, fitted, numbers_of
from saved_cases import as_lists, of_the_model, of_the_subjects

from pfda_py import load

RELEASED = [
    pytest.param(path, members, id=f"{file.stem}-{path}")
    for file in sorted(FOLDER.glob("*.json"))
    for path, members in json.loads(file.read_text()).items()
]


def breaks(old, new):
    """The ways in which a call that suited the `old` arguments could fail or change."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    found = [f"{name} is lost" for name, _, _ in old if name not in now]
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            continue
        if kind == "POSITIONAL_OR_KEYWORD" and now[name][:2] != (place, kind):
            found.append(f"{name} has moved")
        if default not in (None, now[name][2]):
            found.append(f"{name} has another default")
    known = {name for name, _, _ in old}
    return found + [
        f"{name} is newly required"
        for name, kind, default in new
        if name not in known and default is None and not kind.startswith("VAR")
    ]


@pytest.mark.parametrize(("path", "members"), RELEASED)
def test_a_released_name_keeps_its_members_and_arguments(path, members):
    current = describe(find(path))
    assert members.keys() <= current.keys()
    for name, old in members.items():
        assert (old is None) == (current[name] is None), name
        assert not breaks(old or [], current[name] or []), name


def test_each_kind_of_break_is_found():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert not breaks([a], [a, b])
    assert breaks([a, b], [a]) == ["b is lost"]
    assert breaks([a, b], [b, a]) == ["a has moved", "b has moved"]
    assert breaks([b], [[*b[:2], "2"]]) == ["b has another default"]
    assert breaks([b], [b, a]) == ["a is newly required"]


@pytest.mark.parametrize(
    ("version", "expected"),
    [
        ("1", "cd50bc722491c4f50e398dff8624927b8656c69471661d50813d0cd50ff93ab3"),
        ("2", "b0f98627492236430ae73c8433fc774972e83fe001d03738a3b609095ce0e04f"),
        ("3", "39def301a2c9c40370da5ece9365bb095e68c38802afead46ba451dfb8b38b9d"),
        ("4", "9f66340f37b9bf67ac547db0b019a9fa79b5d8efb1287a1936f8d2d8ea3a69ab"),
        ("5", "6a3a666b3abb21cdb45e4f205a0389b87ddc266c6609536b38fc2c6ea3350dac"),
    ],
)
def test_the_fixtures_of_a_released_format_are_unchanged(version, expected):
    files = sorted((FOLDER.parent / "saved" / version).iterdir())
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    assert digest == expected


@pytest.mark.parametrize("saved", sorted(FOLDER.glob("*/*.pfda")), ids=lambda path: path.stem)
def test_a_default_fit_of_a_release_keeps_its_numbers(saved):
    record, fit = json.loads(saved.with_suffix(".json").read_text()), load(saved)
    found = as_lists(of_the_model(fit, pd.DataFrame(record["new"])) | of_the_subjects(fit))
    for name, values in record["numbers"].items():
        np.testing.assert_allclose(found[name], values, 1e-6, 1e-6, err_msg=name)


@pytest.mark.parametrize("call", FIXED_CALLS)
def test_a_call_that_fixes_the_model_repeats_its_released_fit(call):
    found = numbers_of(*fitted(FIXED_CALLS[call]))
    for record in FOLDER.glob("*/fixed_calls.json"):
        for name, values in json.loads(record.read_text())[call].items():
            np.testing.assert_allclose(found[name], values, 2e-3, 2e-3, err_msg=name)
