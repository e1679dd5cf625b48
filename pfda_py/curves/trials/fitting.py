"""Fitting a named covariance, and writing it as a model of the core.

That model has a basis function and a component for each visit, and next to no noise. So means,
predictions, components and plots follow from it as from any other.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from pfda_py.arrays import Array
from pfda_py.basis import BSplineBasis
from pfda_py.call import Arguments
from pfda_py.control import Control
from pfda_py.curves.core.components import principal
from pfda_py.curves.core.fit import Fit, Settings
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.model import CurveModel, Estimate, Predictor, certain_logits
from pfda_py.curves.trials.forms import FORMS, VisitCovariance
from pfda_py.curves.trials.likelihood import Profile, VisitRows, maximised
from pfda_py.curves.trials.model import NamedCovariance
from pfda_py.curves.trials.refusals import check_visits, failure
from pfda_py.curves.tuning.search import Trial
from pfda_py.design import Design
from pfda_py.design.curves.encoding import level_codes
from pfda_py.errors import PfdaError, check_choice
from pfda_py.wide import check_memory, dense

# The core needs some noise. This share of the covariance's least eigenvalue stands for none.
NO_NOISE = 1e-6


def by_visit(design: Design, arguments: Arguments) -> tuple[Design, Arguments]:
    """The design with its distinct times as visits, and the arguments that free each one's mean."""
    check_choice("covariance", arguments.covariance, FORMS)
    _refuse_others(design, arguments)
    visits = np.unique(design.rows.domains[:, 0])
    check_visits(design, visits, arguments.covariance)
    axis = replace(design.encoding.axes[0], visits=tuple(visits.tolist()))
    design = replace(design, encoding=replace(design.encoding, axes=(axis,)))
    return design, replace(arguments, knots=[None], basis=[BSplineBasis(visits, order=2)])


def _refuse_others(design: Design, arguments: Arguments) -> None:
    encoding = design.encoding
    for name in ("knots", "basis", "penalties", "df", "k", "errors", "classes"):
        if getattr(arguments, name) is not None:
            raise PfdaError(f"covariance= sets the whole model, so leave out {name}.")
    for term in encoding.covariates.smooths:
        time = encoding.domain_names[0]
        raise PfdaError(
            f"{term} cannot be combined with covariance=, which has no penalties. For a difference "
            f"at each visit write arm * C({time}), and for a curved effect ns(x, 3)."
        )
    for what, asked in {
        "method='classic'": arguments.method not in (None, "marginal"),
        "Several responses": encoding.families[1:],
        "A response that is censored or not Gaussian": encoding.families[0] != "gaussian"
        or encoding.extras.limits,
        "Two domains": encoding.axes[1:],
        "Two levels": encoding.formula.n_outer,
        "An event": encoding.formula.event,
        "period=": encoding.axes[0].period,
        "weights=": encoding.weighting,
    }.items():
        if asked:
            raise PfdaError(f"{what} cannot be combined with covariance=.")


def named_covariance(name: str, control: Control) -> NamedCovariance:
    if not control.reml and control.ddf == "kenward_roger":
        raise PfdaError("ddf='kenward_roger' needs REML. Leave out reml=False, or leave out ddf.")
    default = "kenward_roger" if control.reml else "satterthwaite"
    return NamedCovariance(name, control.reml, control.ddf or default)


def profile_of(model: CurveModel, rows: Observations, settings: Settings) -> tuple[Profile, int]:
    """The likelihood's maximum, and the steps that it took."""
    named, visits = model.named, np.array(model.encoding.axes[0].visits)
    assert named is not None
    size, places = model.structure.n_fixed, visits.searchsorted(rows.domains[:, 0])
    groups = len(model.encoding.spread_levels) or 1
    width = groups * len(visits)
    cells = 4 * rows.n_subjects * width * (size + width) + 4 * width**4 + (width * size) ** 2
    check_memory(f"{len(visits)} visits", cells, "Leave out covariance.")
    columns = model.structure.blocks[0].basis(visits)[places], dense(rows.covariates)
    if rows.baseline is not None:
        places = places + len(visits) * level_codes(rows.baseline)[rows.subjects]
    table = np.zeros((rows.n_subjects, width, size + 2))
    table[rows.subjects, places] = np.column_stack([*columns, rows.responses, places >= 0])
    data = VisitRows(table[..., :size].copy(), table[..., size].copy(), table[..., -1] > 0)
    plain = np.linalg.lstsq(np.hstack(columns), rows.responses[:, 0], rcond=None)[0]
    variances = np.square(data.responses - data.design @ plain).sum(axis=0) / data.seen.sum(axis=0)
    covariance = VisitCovariance(FORMS[named.name], len(visits), groups)
    try:
        start = Profile(data, covariance, covariance.start(variances), named.reml)
        found = maximised(start, settings)
    except np.linalg.LinAlgError:
        found = None
    if found is None:
        raise failure(named.name)
    return found


def as_parameters(
    model: CurveModel, profile: Profile, matrix: Array | None = None, noise: float = NO_NOISE
) -> Parameters:
    """Its mean, and its covariance or a `matrix`. `noise` is a share of the least eigenvalue."""
    values, vectors = np.linalg.eigh(profile.matrix if matrix is None else matrix)
    variance = noise * values[:1]
    loadings = np.linalg.solve(_basis(model), vectors * np.sqrt(values - variance))
    parameters = Parameters(profile.fixed, loadings, np.eye(len(values)), variance, (len(values),))
    return principal(model.structure, parameters)


def named_estimate(
    design: Design, model: CurveModel, control: Control, profile: Profile, steps: int
) -> Estimate:
    """As yet without remarks. With REML only the covariance's parameters count, as in mmrm."""
    named, size, n = model.named, len(profile.fixed), len(design.rows.ids)
    assert named is not None
    inference, back = profile.inference(named.ddf), np.linalg.inv(_basis(model))
    doubts = profile.covariance.blocks(np.tensordot(profile.doubts, profile.slopes, 1))

    def predictor(share: float, matrix: Array, errors: Array) -> Predictor:
        own = as_parameters(model, profile, matrix)
        changes = back @ errors @ back.T @ np.linalg.inv(own.loadings).T / 2
        changes = changes.reshape(len(errors), -1)
        covariance = block_diag(inference.covariance, changes.T @ changes, 2 / (share * n - 1))
        return Predictor(share, model.structure, own, covariance, 1.0)

    shares = np.bincount(design.rows.spread_codes) / n
    average = predictor(1.0, *(np.tensordot(shares, each, 1) for each in (profile.blocks, doubts)))
    levels = tuple(
        replace(predictor(*each), logits=certain_logits(level, len(shares)))
        for level, each in enumerate(zip(shares.tolist(), profile.blocks, doubts, strict=True))
        if len(shares) > 1
    )
    parameters, llf = average.parameters, profile.llf + named.reml * _of_units(model)
    edf, penalties = len(profile.values) + size * (not named.reml), np.zeros((1, 2))
    curve_edf = np.array([[model.structure.n_curve, len(profile.values)]], dtype=float)
    return Estimate(
        method="marginal",
        control=control,
        fit=Fit(parameters, penalties, llf, edf, curve_edf, steps, 0.0, True),
        covariance=average.covariance,
        inflation=1.0,
        trials=(Trial(parameters.k, penalties, llf, edf, 2 * (edf - llf), True),),
        counts=np.array([len(design.rows.subjects)]),
        n_subjects=n,
        dropped_rows=design.dropped_rows,
        lost_subjects=design.lost_subjects,
        notes=(),
        inference=inference,
        predictors=levels,
    )


def _basis(model: CurveModel) -> Array:
    return model.structure.blocks[0].basis(np.array(model.encoding.axes[0].visits))


def _of_units(model: CurveModel) -> float:
    """What takes the restricted likelihood to that of the formula's own columns, as R has them."""
    coding = block_diag(_basis(model), model.covariate_scaling.matrix)
    return float(np.linalg.slogdet(coding * model.response_scaling.scales[0])[1])
