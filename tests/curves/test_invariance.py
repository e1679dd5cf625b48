"""Row order, labels and units never change a fit."""

import numpy as np
import pytest
from simulated import SCENARIOS

from pfda_py import pfda


def table(values):
    return np.asarray(values).reshape(len(values), -1)


@pytest.fixture(scope="module", params=[(name, seed) for name in SCENARIOS for seed in (0, 1)])
def case(request):
    name, seed = request.param
    simulation = SCENARIOS[name](60, seed)
    return simulation, pfda(simulation.formula, simulation.data), np.random.default_rng(seed)


def test_row_order_and_labels(case):
    simulation, fit, rng = case
    names = np.array([f"s{i}" for i in rng.permutation(60)])
    data = simulation.data.assign(id=names[simulation.data.id]).sample(frac=1, random_state=rng)
    other = pfda(simulation.formula, data)
    assert other.k == fit.k and other.llf == pytest.approx(fit.llf, abs=1e-5)
    assert other.fittedvalues.index.equals(data.index)
    np.testing.assert_allclose(other.fittedvalues.sort_index(), fit.fittedvalues, atol=1e-5)
    np.testing.assert_allclose(other.scores.loc[names], fit.scores, atol=1e-5)
    np.testing.assert_allclose(other.bse, fit.bse, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e9)])
def test_units(case, factor, shift):
    simulation, fit, _ = case
    data, responses = simulation.data, np.atleast_1d(fit.model.endog_names)
    rescaled = np.array([data[name].dtype.kind == "f" for name in responses])
    changes = {name: data[name] * factor + shift for name in responses[rescaled]}
    other = pfda(
        simulation.formula, data.assign(t=1.6e9 + 3e7 * data.t, w=1e-6 * data.w, **changes)
    )
    restored = (table(other.fittedvalues) - shift * rescaled) / np.where(rescaled, factor, 1)
    assert other.k == fit.k
    np.testing.assert_allclose(restored, table(fit.fittedvalues), atol=2e-4)
    np.testing.assert_allclose(other.tvalues, fit.tvalues, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(
        other.explained_variance_ratio, fit.explained_variance_ratio, atol=1e-4
    )
