"""From the chosen classes to the finished estimate, with what a reader must be warned of."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.checks.families import separating_terms
from pfda_py.curves.classes.mixture import Mixture, normalised, with_constant
from pfda_py.curves.classes.model import ClassModel
from pfda_py.curves.classes.search import LEAST_CLASS, ClassSearch, Solution, entropy
from pfda_py.curves.classes.skew import could_be_one_population
from pfda_py.curves.classes.spreads import SpreadMixture
from pfda_py.curves.core.components import principal
from pfda_py.curves.core.inference.sandwich import Sandwich
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.extended import Extended, extended, regrouped
from pfda_py.curves.model import CurveModel, Estimate, Predictor
from pfda_py.curves.tuning.request import Request
from pfda_py.design import Design
from pfda_py.design.curves.clusters import read_clusters
from pfda_py.errors import warn, warn_of_convergence

# The usual least mean probability of a class's members (Nagin, 2005), and least share of a class.
_SURE, _TINY = 0.7, 0.01


@dataclass(frozen=True)
class _Shares:
    """The classes' `shares`, and the errors of what is derived from the whole fit.

    Attributes
    ----------
    average : everyone's mean, and the variances within an average class.
    covariance, class_covariances : those of the shares, and of each class's fixed effects.
    by_class, overall : the slopes of each class's plain parameters, and of everyone's.
    inference : the sandwich of everyone's fixed effects.
    """

    shares: Array
    average: Parameters
    covariance: Array
    class_covariances: Array
    by_class: Array
    overall: Array
    inference: Sandwich

    @classmethod
    def of(
        cls, sample: Sample, mixture: Mixture, whole: Extended, clusters: Array | None
    ) -> "_Shares":
        (classes, logits), subjects = mixture.split(whole.parameters), sample.observations
        design, size, count = with_constant(subjects), len(whole.robust), mixture.count
        priors, means = normalised(logits @ design.T)[0], np.array([own.fixed for own in classes])
        each = subjects.weights.filled(len(design)) / sample.weighted.subjects
        shares, fixed = priors @ each, slice(sample.structure.n_fixed)
        moved = priors[:, None] * (np.eye(count)[..., None] - priors) * each @ design
        by_share = np.einsum("cdm,da->cam", moved, mixture.contrasts).reshape(count, -1)
        by_share = np.pad(by_share, ((0, 0), (size - by_share.shape[1], 0)))
        average, parts, pulls = _average(classes, shares)
        by_class = mixture.slopes(whole.parameters)
        overall = np.einsum("ca,cab->ab", parts, by_class) + pulls.T @ by_share
        # The shares also vary with the sample's covariates of membership.
        gaps = (priors - shares[:, None]) * each
        gaps = gaps if clusters is None else np.array([np.bincount(clusters, g) for g in gaps])
        sampled, inference = gaps @ gaps.T, whole.inference_of(overall[fixed])
        return cls(
            shares,
            average,
            by_share @ whole.robust @ by_share.T + sampled,
            by_class[:, fixed] @ whole.robust @ by_class[:, fixed].swapaxes(1, 2),
            by_class,
            overall,
            replace(inference, covariance=inference.covariance + means.T @ sampled @ means),
        )


def with_classes(
    sample: Sample,
    request: Request,
    count: int | None,
    separate: bool,
    model: CurveModel,
    one: Estimate,
) -> tuple[CurveModel, Estimate]:
    """The estimate's own parameters have everyone's mean, and the components within a class."""
    search = ClassSearch(sample, one.fit, request)
    solution, trials = search.run(count, separate)
    solution = _largest_first(solution)
    mixture, fit, chances = solution.mixture, solution.fit, solution.chances()
    (classes, logits), design = mixture.split(fit.parameters), with_constant(sample.observations)
    names, units = _log_odds(model, mixture)
    whole = extended(solution.sample, fit, units)
    found = _Shares.of(solution.sample, mixture, whole, None)
    shares = found.shares
    likeliest = chances.argmax(axis=0)
    assigned = np.bincount(likeliest, minlength=mixture.count)
    record = ClassModel(
        shares=shares,
        share_covariance=found.covariance,
        assigned=assigned,
        certainty=np.bincount(likeliest, chances.max(axis=0), mixture.count)
        / np.maximum(assigned, 1),
        entropy=entropy(chances),
        covariances=found.class_covariances,
        n_spreads=mixture.n_spreads,
    )
    notes = (*_doubts(record, search, chances), *_separation(model, design[:, 1:], likeliest))
    if solution.has_collapsed:
        notes += (
            "A class has next to no error variance, as when its subjects' values are tied. The "
            "likelihood then means little: leave out spread='classes', or choose another family.",
        )
    for note in notes:
        warn(note)
    if not fit.converged:
        notes += ("The fit of the classes did not converge. Ask for fewer.",)
        warn_of_convergence(notes[-1])
    predictors = zip(shares, classes, found.by_class, logits, strict=True)
    return replace(model, classes=record, extra_names=names), replace(
        one,
        fit=replace(fit, parameters=found.average),
        covariance=found.overall @ whole.covariance @ found.overall.T,
        inference=found.inference,
        trials=trials,
        predictors=tuple(
            Predictor(
                float(share),
                model.structure,
                own,
                slopes @ whole.covariance @ slopes.T,
                one.inflation,
                logits=odds,
            )
            for share, own, slopes, odds in predictors
        ),
        extended=whole,
        pooled=one,
        notes=(*one.notes, *notes),
    )


def clustered_classes(
    design: Design, model: CurveModel, estimate: Estimate, groups: Any
) -> tuple[CurveModel, Estimate]:
    """With errors that are robust to these groups of subjects."""
    assert model.classes is not None and estimate.extended is not None
    clusters = None if groups is None else read_clusters(groups, design.rows)
    subjects = model.observations(design.rows)
    kind = SpreadMixture if model.classes.n_spreads else Mixture
    mixture = kind.of(model.structure, subjects, len(model.classes.shares))
    sample = Sample(replace(model.structure, extension=mixture), subjects, estimate.control.n_jobs)
    whole = regrouped(estimate.extended, sample, estimate.fit, clusters)
    found = _Shares.of(sample, mixture, whole, clusters)
    record = replace(
        model.classes, share_covariance=found.covariance, covariances=found.class_covariances
    )
    estimate = replace(estimate, extended=whole, inference=found.inference)
    return replace(model, classes=record), estimate


def _average(classes: list[Parameters], shares: Array) -> tuple[Parameters, Array, Array]:
    """Everyone's mean, beside the average of the classes' variances and shapes.

    Its slopes by each class's same parameter, and by each share, follow: (classes, parameters).
    """
    first = classes[0]
    means, variances, shapes = (
        np.array([getattr(own, name) for own in classes])
        for name in ("fixed", "variances", "shape")
    )
    squares = np.array([np.square(own.loadings).sum(axis=1) for own in classes]) + 1e-200
    of_scores, of_errors = squares / (shares @ squares), variances / (shares @ variances)
    average = replace(
        first,
        fixed=shares @ means,
        loadings=first.loadings / np.sqrt(of_scores[0])[:, None],
        variances=shares @ variances,
        shape=shares @ shapes,
    )
    of_factor = of_scores.repeat(sum(first.k), axis=1)
    parts = np.hstack([np.ones(means.shape), np.sqrt(of_factor), of_errors, np.ones(shapes.shape)])
    pulls = np.hstack([means, of_factor * average.factor.ravel() / 2, of_errors, shapes])
    return average, shares[:, None] * parts, pulls


def _largest_first(solution: Solution) -> Solution:
    mixture, fit, sample = solution.mixture, solution.fit, solution.sample
    parameters = principal(sample.structure, fit.parameters)
    parts = mixture.by_class(parameters)
    priors = normalised(parts[-1] @ with_constant(sample.observations).T)[0]
    order = np.argsort(-sample.observations.weights.total(priors), kind="stable")
    parts = [each[order] for each in parts]
    parameters = mixture.joined(mixture.shared(parameters), parts, solution.smoothing)
    return replace(solution, fit=replace(fit, parameters=parameters, information=None))


def _log_odds(model: CurveModel, mixture: Mixture) -> tuple[tuple[str, ...], Array]:
    """The names of the log odds ratios against class 1, and what takes the parameters to them."""
    membership, scaling = model.encoding.membership, model.membership_scaling
    columns, scales = (
        (membership.names, scaling.scales) if membership and scaling else ((), np.empty(0))
    )
    units = np.kron(
        mixture.contrasts[1:] - mixture.contrasts[0], np.pad(np.diag(1 / scales), ((0, 0), (1, 0)))
    )
    names = tuple(f"class {c + 1}:{name}" for c in range(1, mixture.count) for name in columns)
    return names, np.pad(units, ((0, 0), (mixture.size - mixture.n_spreads - units.shape[1], 0)))


def _separation(model: CurveModel, covariates: Array, likeliest: Array) -> Iterator[str]:
    if (membership := model.encoding.membership) is None:
        return
    for c in np.unique(likeliest[likeliest > 0]) if (likeliest == 0).any() else ():
        pair = np.isin(likeliest, [0, c])
        for term in separating_terms(covariates[pair], membership.terms, likeliest[pair] == c):
            yield (
                f"At some values of {term!r}, class 1 or class {c + 1} has no members. Only a "
                "weak ridge keeps that odds ratio finite: do not read its size or its test."
            )


def _doubts(record: ClassModel, search: ClassSearch, chances: Array) -> Iterator[str]:
    if len(chances) == 1:
        return
    numbers, n = np.arange(1, len(chances) + 1), chances.shape[1]
    for c in numbers[(record.assigned < LEAST_CLASS) | (record.shares < _TINY)]:
        size = (
            f"tiny, with {count} of {n:,} subjects"
            if (count := record.assigned[c - 1])
            else "empty"
        )
        yield f"Class {c} is {size}. It may be a few outliers: see fit.selection for fewer classes."
    if (unsure := numbers[(record.certainty < _SURE) & (record.assigned > 0)]).size:
        yield (
            f"The classes overlap too much to assign subjects: the members of class {unsure[0]} "
            f"belong to it with a mean probability of {record.certainty[unsure[0] - 1]:.2f}."
        )
    if could_be_one_population(search.sample, search.scores, chances, record.n_spreads > 0):
        yield (
            "The classes fit no better than one skewed population does. They may describe its "
            "shape, but are no evidence of distinct kinds of subjects."
        )
