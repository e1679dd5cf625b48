"""The quick sums of events and classes, against plain ones."""

from dataclasses import replace

import numpy as np
import pytest
from cohorts import in_classes, with_event
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp, softmax

from pfda_py import pfda
from pfda_py.curves.classes import search as classes
from pfda_py.curves.classes.starts import Mixtures, Scores
from pfda_py.curves.core.components import rotations
from pfda_py.curves.core.fitting.replicates import observed_information
from pfda_py.curves.core.parameters import Layout
from pfda_py.curves.events import fitting as events

pytestmark = pytest.mark.filterwarnings("ignore::pfda_py.PfdaWarning")


class _Reached(Exception):
    pass


def before_fitting(module, formula, data, **options):
    """The sample of a weighted fit with more markers, and parameters beside its start."""
    rng = np.random.default_rng(0)
    data = data.assign(z=data.y + rng.normal(size=len(data)), w=1.0 + data.id % 3)
    data = data.assign(high=data.y + rng.normal(size=len(data)) > 1)

    def stop(sample, start, *_):
        raise _Reached(sample, start)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(_Reached) as reached:
        patch.setattr(module, "fit_marginal", stop)
        pfda(formula, data, weights="w", knots=2, progress=False, **options)
    sample, parameters = reached.value.args
    layout = Layout.of(sample.structure, parameters.k)
    vector = layout.pack(parameters) + rng.normal(0, 0.05, layout.size)
    vector[layout.correlations] = 0.3
    return sample, layout.unpack(vector)


def three_classes(left, **options):
    data, formula = in_classes(50, 0, (0.4, 0.3, 0.3)), f"{left} ~ t %|% id + I(id > 20)"
    return before_fitting(classes, formula, data, classes=3, membership="male", **options)


@pytest.mark.parametrize("options", [{"k": 2}, {"k": 1, "driver": "multivariate"}])
def test_one_e_step_serves_all_classes(options):
    sample, parameters = three_classes("y %&% z", **options)
    (chunk,) = sample.chunks
    assert chunk.is_linear
    together, chunk.is_linear = chunk.by_subject(parameters, 0.0), False
    for quick, plain in zip(together, chunk.by_subject(parameters, 0.0), strict=True):
        assert_allclose(quick, plain, atol=1e-9)


@pytest.mark.parametrize("left", ["y", pytest.param("y %&% high", marks=pytest.mark.slow)])
def test_the_information_of_classes_is_that_of_differences(left):
    sample, parameters = three_classes(left, k=1)
    layout, quick = (
        Layout.of(sample.structure, parameters.k),
        observed_information(sample, parameters),
    )

    def slope(step):
        return sample.llf_and_gradient(layout.unpack(layout.pack(parameters) + step))[1]

    plain = np.array([slope(-step) - slope(step) for step in 1e-4 * np.eye(layout.size)]) / 2e-4
    values, vectors = np.linalg.eigh((plain + plain.T) / 2)
    plain = vectors * np.abs(values) @ vectors.T
    scales = np.sqrt(np.outer(plain.diagonal(), plain.diagonal()))
    assert_allclose(quick / scales, plain / scales, atol=3e-3)


def test_a_step_of_the_starts_is_one_of_em():
    rng, n = np.random.default_rng(0), 12
    roots, seen, weights = rng.normal(size=(n, 2, 4)), rng.normal(size=(n, 2)), 1 + rng.random(n)
    noise, means = roots @ roots.swapaxes(1, 2), rng.normal(size=(3, 2))
    precision, within = np.linalg.inv(noise), np.array([[0.5, 0.1], [0.1, 0.3]])
    pull, shares = np.einsum("njk,nk->jn", precision, seen), np.array([0.5, 0.3, 0.2])
    scores = Scores(None, None, None, precision.transpose(1, 2, 0), pull, None, weights)
    found = scores._step(Mixtures(means[None], shares[None], within[None], np.zeros(1)))

    normal, pairs = stats.multivariate_normal.logpdf, list(zip(seen, noise, strict=True))
    logs = np.log(shares) + [normal(means, x, v + within) - normal(0 * x, x, v) for x, v in pairs]
    chances = softmax(logs, axis=1) * weights[:, None] / weights.sum()
    gains = np.linalg.solve(noise + within, within[None])
    own = means + (seen[:, None] - means) @ gains
    centres = np.einsum("nc,nck->ck", chances, own) / chances.sum(axis=0)[:, None]
    covariance = np.einsum("nc,ncj,nck->jk", chances, own - centres, own - centres)
    covariance += np.average(within - within @ gains, 0, weights)
    assert_allclose(found.llf, weights @ logsumexp(logs, axis=1))
    assert_allclose(found.shares[0], chances.sum(axis=0))
    assert_allclose(found.means[0], centres)
    assert_allclose(found.covariance[0], covariance)


@pytest.mark.parametrize("idle", [False, True])
def test_an_events_gradient_is_the_sum_of_the_subjects(idle):
    formula = (
        'y %&% z %&% Surv(entry, time, status, on=("value", "slope")) ~ t %|% id + arm + arm:t'
    )
    data = with_event(80, 0, causes=2, late=True)
    sample, parameters = before_fitting(events, formula, data, k=3, driver="multivariate")
    parameters = replace(parameters, loadings=parameters.loadings * [1, not idle, not idle])
    (chunk,) = sample.chunks
    plain = chunk.subjects.weights.total(chunk.by_subject(parameters, 1e-11)[1], 0)
    turns = rotations(parameters.factor, np.ones((3, 3), bool))
    by_factor = plain[sample.structure.n_fixed :][: len(turns)]
    by_factor -= turns @ (turns.T @ by_factor)
    assert_allclose(chunk.llf_and_gradient(parameters, 1e-11)[1:], plain, atol=1e-7)
