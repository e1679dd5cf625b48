"""The general check of spreads, zeros and errors, on data with one known fault."""

import warnings

import numpy as np
import pandas as pd
import pytest

from pfda_py import PfdaWarning, pfda
from pfda_py.curves.checks.agreement import disagreements
from pfda_py.curves.checks.residuals import shared_errors
from pfda_py.curves.core.sample import Sample

FORMULA, PLAIN = "y ~ t %|% id + arm", {"k": 1, "errors": "independent"}
pytestmark = pytest.mark.filterwarnings("error::pfda_py.PfdaWarning")


def trial(n=160):
    """Two arms, with a standard normal level `u` for each subject and `e` for each row."""
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(n), 4)
    data = pd.DataFrame({"id": ids, "t": np.tile([0.0, 1, 2, 3], n), "treated": ids % 2 == 1})
    u, e = rng.normal(size=n)[ids], rng.normal(size=len(ids))
    return data.assign(arm=np.where(data.treated, "B", "A"), u=u, e=e), rng


@pytest.mark.parametrize(("between", "within", "word"), [(3, 1, "between"), (1, 2, "within")])
def test_a_plain_response_gets_a_remark_and_its_centiles_a_warning(between, within, word):
    data, _ = trial()
    data["y"] = np.where(data.treated, between * data.u + within * data.e, data.u + data.e)
    fit = pfda(FORMULA, data, **PLAIN)
    assert "spread='arm'" in str(fit.summary())
    for call in (fit.centiles, lambda: fit.zscores(data)):
        with pytest.warns(PfdaWarning, match=f"{word} subjects is smaller where it is 'A'"):
            call()
    with pytest.warns(PfdaWarning, match="Give spread='arm'"):
        pfda("np.log(y) ~ t %|% id + s(t, by=arm)", data.assign(y=np.exp(data.y)), **PLAIN)


def test_some_of_the_subjects_keep_their_own_groups():
    data, _ = trial(320)
    data["y"] = data.u + data.e * np.where(data.treated & (data.id >= 160), 3, 1)
    view = pfda(FORMULA, data, **PLAIN)._view
    whole, parameters = (
        Sample(view.model.structure, view.observations),
        view.estimate.fit.parameters,
    )
    for some, count in (np.arange(160), 0), (np.arange(161, 320), 1):
        found = disagreements(view.design, view.model, whole.take(some), parameters, some)
        assert sum("smaller where it is 'A'" in remark for remark in found) == count


def test_zeros_that_differ_by_group():
    data, rng = trial()
    kept = rng.random(len(data)) > np.where(data.treated, 0.6, 0.2)
    data["y"] = rng.poisson(8 * np.exp(0.4 * data.u)) * kept
    with pytest.warns(PfdaWarning, match="zeros are 0.* as common where it is 'A'.*spread='arm'"):
        pfda(FORMULA, data, family="zero_inflated_poisson", k=1)


def test_counts_without_their_zeros():
    data, rng = trial()
    data["y"] = rng.poisson(np.exp(0.7 * data.u + 0.3))
    pfda(FORMULA, data, family="poisson", k=1)
    with pytest.warns(PfdaWarning, match="0% of 'y' are zeros, .* not recorded"):
        pfda(FORMULA, data[data.y > 0], family="poisson", k=1)


def test_a_tiny_constant_in_a_log():
    data, rng = trial()
    data["y"] = rng.poisson(np.exp(0.4 * data.u))
    pfda("np.log(y + 1) ~ t %|% id", data, **PLAIN)
    with pytest.warns(PfdaWarning, match="one heap far below the rest, as zeros"):
        pfda("np.log(y + 0.001) ~ t %|% id", data, **PLAIN)


def test_errors_that_two_responses_share():
    data, rng = trial()
    own, noise = rng.normal(size=160)[data.id], rng.normal(size=len(data))
    data = data.assign(y=data.u + data.e, z=(own + data.e + 0.5 * noise).where(data.index % 7 > 0))
    with pytest.warns(PfdaWarning, match="'y' and 'z' at the same visit are correlated"):
        pfda("y %&% z ~ t %|% id", data, k=(1, 1))


def test_correlated_scores_are_not_taken_for_shared_errors():
    data, rng = trial(40)
    data = data.assign(y=data.u + data.e, z=data.u + rng.normal(size=len(data)))
    with warnings.catch_warnings(action="ignore"):
        view = pfda("y %&% z ~ t %|% id", data, k=(1, 1), errors="independent")._view
    structure, parameters = view.model.structure, view.estimate.fit.parameters
    basis = np.kron(np.eye(2), structure.blocks[0].basis(np.arange(4.0)))
    loadings = basis @ parameters.factor
    inverse = np.linalg.inv(loadings @ loadings.T + np.diag(parameters.variances.repeat(4)))
    values = view.observations.responses.reshape(40, 4, 2).swapaxes(1, 2).reshape(40, 8)
    slopes = (values - basis @ parameters.fixed) @ inverse
    dense = slopes[:, :4] * slopes[:, 4:] - inverse.diagonal(4)
    found = shared_errors(Sample(structure, view.observations), parameters, (0, 1))
    np.testing.assert_allclose(found, dense.ravel(), atol=1e-8)
