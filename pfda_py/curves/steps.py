"""The steps from a design to an estimate, which all curve drivers share."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from pfda_py.call import Arguments
from pfda_py.checks import by_name
from pfda_py.curves.arguments import (
    check_smooths,
    for_estimators,
    is_robust,
    make_request,
    method_of,
    warn_of_unused,
)
from pfda_py.curves.bases import Choice, candidates, explore, make_basis
from pfda_py.curves.checks.agreement import disagreements
from pfda_py.curves.checks.alarms import alarms
from pfda_py.curves.checks.families import (
    better_families,
    censoring,
    separation,
)
from pfda_py.curves.checks.review import (
    check_covariates,
    check_domains,
    review,
    short_share,
    shrunken_variances,
    stiff_means,
)
from pfda_py.curves.checks.slopes import unequal_slopes
from pfda_py.curves.classes.estimate import with_classes
from pfda_py.curves.classes.search import read_count
from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.fit import Settings
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.spectrum import components_holding
from pfda_py.curves.core.structure import Structure
from pfda_py.curves.drivers import driver_named
from pfda_py.curves.estimation import Tuned, estimate_of
from pfda_py.curves.events.fitting import checked_follow_up, with_event
from pfda_py.curves.extended import for_extension
from pfda_py.curves.model import CurveModel, Estimate, Scaling, Whitening, settings_of
from pfda_py.curves.responses import Responses
from pfda_py.curves.splines import chosen_splines, describe, knot_choices
from pfda_py.curves.spread.fitting import check_spread_arguments, with_spread
from pfda_py.curves.spread.sample import Stratified
from pfda_py.curves.trials.fitting import (
    as_parameters,
    by_visit,
    named_covariance,
    named_estimate,
    profile_of,
)
from pfda_py.curves.tuning.errors import fit_default, fit_errors
from pfda_py.curves.tuning.knots.choice import KnotChoice
from pfda_py.curves.tuning.request import MOST_COMPONENTS, SEARCH_TOLERANCE
from pfda_py.curves.tuning.search import Selection
from pfda_py.design import Design
from pfda_py.design.curves.settings import Averages, numbered_groups
from pfda_py.errors import PfdaError

SampleOf = Callable[[CurveModel], Sample]

_SCANNED_COMPONENTS = 5
_SCAN_ITERATIONS = 300
# Past this many parameters an observation, the criterion falls because the data are interpolated.
_SCAN_BUDGET = 0.2


def fit_curves(
    design: Design,
    arguments: Arguments,
    tick: Callable[[], None],
    sample_of: SampleOf | None = None,
) -> tuple[CurveModel, Estimate]:
    """Choose what the call leaves open, fit, and take the covariance of the parameters.

    If the `design` is only a share of the subjects, `sample_of` reduces them all for a model.
    """
    settings = replace(settings_of(arguments.control), tick=tick)
    if arguments.covariance is not None:
        return _fit_named(*by_visit(design, arguments), settings)
    follow_up, count = None, None
    if design.encoding.spread_levels:
        check_spread_arguments(arguments, design)
    if design.encoding.formula.event is not None:
        if arguments.classes is not None:
            raise PfdaError("Latent classes cannot be combined with an event.")
        arguments, follow_up = (
            for_extension(arguments, design, "an event"),
            checked_follow_up(design),
        )
    elif arguments.classes is not None:
        count = read_count(arguments.classes, arguments.spread, len(design.rows.ids))
        arguments = for_extension(arguments, design, "latent classes")
    arguments = for_estimators(arguments, design)
    warn_of_unused(arguments, design)
    check_smooths(arguments, design)
    sample_of = sample_of or partial(_in_memory, design, arguments.control.n_jobs)
    spline_choices = knot_choices(design, Responses.of(design).rough)
    tuned = _fit(design, arguments, spline_choices, sample_of, settings)
    model, estimate = _finished(design, arguments, tuned, spline_choices)
    if follow_up is not None:
        return with_event(design, follow_up, model, estimate, settings)
    if arguments.classes is not None:
        asked = count, arguments.spread is not None
        return with_classes(tuned.outcome.sample, tuned.request, *asked, model, estimate)
    return model, estimate


def _fit_named(
    design: Design, arguments: Arguments, settings: Settings
) -> tuple[CurveModel, Estimate]:
    warn_of_unused(arguments, design)
    named = named_covariance(arguments.covariance, arguments.control)
    model = specify(design, arguments, Choice(arguments.control.nknots, None))
    model = replace(model, named=named, averages=Averages.of(design))
    sample = Sample(model.structure, model.observations(design.rows))
    check_covariates(model, sample)
    profile, steps = profile_of(model, sample.observations, settings)
    estimate = named_estimate(design, model, arguments.control, profile, steps)
    # The checks need some noise, and any split of the covariance gives the same residuals.
    noisy = [as_parameters(model, profile, each, noise=0.5) for each in profile.blocks]
    levels = Stratified(sample.structure, sample.observations, noisy) if noisy[1:] else sample
    fit = replace(estimate.fit, parameters=noisy[0])
    notes = (
        *alarms(design, sample, fit, False, levels.strata(noisy[0])),
        *_of_the_data(design, model),
    )
    return model, replace(estimate, notes=notes)


def _fit(
    design: Design,
    arguments: Arguments,
    spline_choices: list[KnotChoice],
    sample_of: SampleOf,
    settings: Settings,
) -> Tuned:
    names = design.encoding.domain_names
    knots, kinds = (
        by_name("knots", arguments.knots, names),
        by_name("basis", arguments.basis, names),
    )
    choices = candidates(arguments, knots, kinds)
    arguments = replace(arguments, knots=knots, basis=kinds)
    splines = chosen_splines(arguments, spline_choices)
    arguments = replace(arguments, basis=[a or b for a, b in zip(splines, kinds, strict=True)])
    settings.tick()
    if len(choices) == 1:
        return _tune(design, sample_of, arguments, settings, choices[0])
    return _tune_basis(design, sample_of, arguments, settings, choices)


def _finished(
    design: Design,
    arguments: Arguments,
    tuned: Tuned,
    spline_choices: list[KnotChoice],
) -> tuple[CurveModel, Estimate]:
    """The model and its estimate, with the remarks of every check."""
    sample: Sample
    if design.encoding.spread_levels:
        estimate, sample = with_spread(design, tuned)
    else:
        estimate, sample = estimate_of(design, tuned), tuned.outcome.sample
    model = replace(tuned.model, averages=Averages.of(design))
    notes = (
        *chain(*map(describe, design.encoding.axes, spline_choices, model.bases)),
        *remarks(design, arguments, replace(tuned, model=model), estimate, sample),
    )
    return model, replace(estimate, notes=notes)


def remarks(
    design: Design, arguments: Arguments, tuned: Tuned, estimate: Estimate, levels: Sample
) -> list[str]:
    """Run every check on the data and the fit. Each gives its own warnings.

    Residuals are checked within each stratum of `levels`.
    """
    model, request, sample = tuned.model, tuned.request, tuned.outcome.sample
    takes_robust = design.encoding.formula.event is None and arguments.classes is None
    takes_robust &= not design.encoding.spread_levels
    strata = levels.strata(estimate.fit.parameters)
    return [
        *censoring(design.encoding, sample.total(Chunk.censored), estimate.counts),
        *alarms(design, sample, estimate.fit, takes_robust, strata),
        *separation(design, sample.structure),
        *_of_the_data(design, model),
        *review(model, request, estimate.fit, sample.n_rows),
        *stiff_means(model, request, estimate.fit, sample),
        *shrunken_variances(request, estimate.fit, sample),
        *short_share(model, request, estimate.fit),
        *chain.from_iterable(
            disagreements(
                design, model, part, own, places if strata[1:] else None, takes_spread=takes_robust
            )
            for part, own, places in strata
        ),
    ]


def _of_the_data(design: Design, model: CurveModel) -> list[str]:
    groups = model.averages.groups.items() if model.averages else ()
    numbered = (numbered_groups(design.encoding, *each) for each in groups)
    return [*better_families(design), *filter(None, numbered), *unequal_slopes(design, model)]


def specify(design: Design, arguments: Arguments, choice: Choice) -> CurveModel:
    """Build the bases and the scales, and lay out the driver's structure."""
    encoding, rows, control = design.encoding, design.rows, arguments.control
    by_domain = zip(encoding.axes, rows.domains.T, arguments.knots, arguments.basis, strict=True)
    classic = method_of(arguments) == "classic"
    bases = [make_basis(*each, choice.size, choice.nu, classic=classic) for each in by_domain]
    responses = Responses.of(design)
    smooths = tuple(columns for columns, _ in encoding.covariates.smooths.values())
    random, driver = encoding.covariates.random, driver_named(design.driver)
    structure = Structure(
        driver.blocks(design, bases),
        responses.likelihoods,
        rows.covariates.shape[1],
        smooths=smooths,
        n_levels=1 if rows.clusters is None else 2,
        intercepts=tuple(s for s, columns in enumerate(smooths) if random[columns].any()),
    )
    scaling = responses.scaling(
        rows.row_weights, robust=is_robust(arguments), center=control.center
    )
    scalings = scaling, Whitening.with_smooths(design.centred_covariates, encoding.covariates)
    membership = None
    if rows.membership is not None:
        membership = Scaling.of(rows.membership, exempt=encoding.formula.spread is not None)
    model = CurveModel(
        design.driver,
        encoding,
        tuple(bases),
        structure,
        *scalings,
        design.mean_multipliers,
        membership_scaling=membership,
    )
    return driver.adapted(model, control)


def _in_memory(design: Design, n_jobs: int, model: CurveModel) -> Sample:
    return Sample(model.structure, model.fitted_observations(design), n_jobs)


def _tune(
    design: Design,
    sample_of: SampleOf,
    arguments: Arguments,
    settings: Settings,
    choice: Choice,
    most: int = MOST_COMPONENTS,
) -> Tuned:
    model = specify(design, arguments, choice)
    sample = sample_of(model)
    settings.tick()
    check_domains(model, sample)
    check_covariates(model, sample)
    request = replace(make_request(arguments, model, sample, settings), most_components=most)
    if request.errors is None:
        outcome = fit_default(sample, request)
    else:
        outcome = fit_errors(sample.with_pilot(), request, request.errors)
    structure, shown = outcome.sample.structure, outcome.shown
    if request.share:
        shown = components_holding(structure, outcome.selection.fit.parameters, request.share)
    return Tuned(replace(model, structure=structure, shown=shown), request, outcome)


def _tune_basis(
    design: Design,
    sample_of: SampleOf,
    arguments: Arguments,
    settings: Settings,
    choices: list[Choice],
) -> Tuned:
    """Compare bases, passing over any that the data or `k` cannot use, and fit with the best."""
    whole = arguments.control.basis_sizes is not None
    most = MOST_COMPONENTS if whole else _SCANNED_COMPONENTS
    rough = settings.loosened(SEARCH_TOLERANCE).capped(_SCAN_ITERATIONS)
    budget = _SCAN_BUDGET * np.count_nonzero(~np.isnan(design.rows.responses))
    fitted: dict[Choice, Selection] = {}
    plain = replace(arguments, errors="independent", method=method_of(arguments))

    def criterion(choice: Choice) -> float:
        spent = [other.size for other, each in fitted.items() if each.fit.edf > budget]
        if not whole and choice.size > min(spent, default=choice.size):
            return np.inf
        try:
            fitted[choice] = _tune(design, sample_of, plain, rough, choice, most).outcome.selection
        except PfdaError:
            return np.inf
        return fitted[choice].criterion

    explore(choices, criterion, whole)
    # If no basis will do, fitting the largest raises the error that says why.
    best = min(fitted, key=lambda choice: fitted[choice].criterion, default=choices[-1])
    tuned = _tune(design, sample_of, arguments, settings, best)
    trials = tuple(
        replace(trial, chosen=trial.chosen and choice == best, basis={**choice.columns})
        for choice, selection in (fitted | {best: tuned.outcome.selection}).items()
        for trial in selection.trials
    )
    selection = replace(tuned.outcome.selection, trials=trials)
    return replace(tuned, outcome=replace(tuned.outcome, selection=selection))
