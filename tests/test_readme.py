"""The README's example runs as it is written."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

README = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")


def test_the_example_prints_its_summary_and_draws(capsys):
    code, shown = re.search(r"```python\n(.*?)```\s+```text\n(.*?)```", README, re.DOTALL).groups()
    plt.close("all")
    exec(code, {})
    assert capsys.readouterr().out.split("\n")[:3] == shown.split("\n")[:3]
    assert plt.get_fignums()
    plt.close("all")
