"""The public names of the package, with their arguments.

Run this file with a release importable, and its name as the argument, to record that release.
Never rewrite the record of a released one.
"""

import dataclasses
import inspect
import json
import pkgutil
import sys
from importlib import import_module
from pathlib import Path

import pfda_py

FOLDER = Path(__file__).parent / "released"
DOCUMENTED = [
    "pfda_py.errors.DataError",
    "pfda_py.errors.FormulaError",
    "pfda_py.errors.PfdaError",
    "pfda_py.errors.PfdaWarning",
    "pfda_py.results.bootstrap.Bootstrap",
    "pfda_py.results.prediction.Prediction",
    "pfda_py.results.summary.Summary",
]


def find(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


def arguments(function):
    """[name, kind, default] of each argument. The default is None if there is none."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else _shown(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _shown(default):
    plain = isinstance(default, str | int | float | tuple | None)
    return repr(default) if plain else type(default).__name__


def describe(value):
    """The arguments of a function under "", or of a class and each of its public members."""
    if not inspect.isclass(value):
        return {"": arguments(value) if callable(value) else None}
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    members = {field.name: None for field in fields if not field.name.startswith("_")}
    for name in dir(value):
        member = getattr(value, name)
        own = getattr(member, "__module__", None) or ""
        if not name.startswith("_") or (name in ("__init__", "__call__") and "pfda_py" in own):
            routine = inspect.isfunction(member) or inspect.ismethod(member)
            members[name] = arguments(member) if routine else None
    return members


def record():
    names = ["pfda_py", *(m.name for m in pkgutil.walk_packages(pfda_py.__path__, "pfda_py."))]
    paths = [f"{m}.{name}" for m in names for name in getattr(import_module(m), "__all__", ())]
    return {path: describe(find(path)) for path in sorted({*paths, *DOCUMENTED})}


if __name__ == "__main__":
    lines = [f"{json.dumps(path)}: {json.dumps(members)}" for path, members in record().items()]
    (FOLDER / f"{sys.argv[1]}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
