"""Print the oldest version that pyproject.toml allows of each package that users install."""

import re
import tomllib
from pathlib import Path

EXTRAS = ("plot", "data", "dask", "sklearn")

text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
project = tomllib.loads(text)["project"]
optional = [each for extra in EXTRAS for each in project["optional-dependencies"][extra]]
for requirement in project["dependencies"] + optional:
    if not (bound := re.match(r"(.+?)>=([\d.]+)", requirement)):
        raise SystemExit(f"{requirement} needs a lower bound, written first.")
    print(f"{bound[1]}=={bound[2]}")
