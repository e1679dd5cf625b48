"""Progress bars and parallel maps in unusual surroundings."""

import sys

import numpy as np
import pytest
from joblib import parallel_config

from pfda_py.checks import random_generator
from pfda_py.running import Progress, parallel_map


def test_no_bar_without_stderr(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    with Progress(True, "fit") as step:
        step()


@pytest.mark.parametrize(
    ("config", "threads"),
    [
        ({"backend": "multiprocessing"}, False),
        ({"backend": "multiprocessing"}, True),
        ({"prefer": "processes"}, True),
    ],
)
def test_any_joblib_configuration(config, threads):
    with parallel_config(**config):
        assert list(parallel_map(lambda x: x * x, range(4), 2, threads=threads)) == [0, 1, 4, 9]


def test_a_random_state_can_spawn():
    first, second = (random_generator(np.random.RandomState(0)).spawn(1)[0] for _ in range(2))
    assert first.random() == second.random()
