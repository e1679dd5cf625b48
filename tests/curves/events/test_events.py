"""An event time beside the curves: against brute force, R's JM and simulated truth."""

from dataclasses import replace
from functools import cache
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from cohorts import ARM, ASSOCIATION, SLOPE, with_event
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

from pfda_py import DataError, FormulaError, PfdaError, PfdaWarning, cross_validate, load, pfda
from pfda_py.basis import BSplineBasis
from pfda_py.curves.events.tilting import Exposure, tilted

FORMULA = "y %&% Surv(time, status) ~ t %|% id + arm"
DATA = with_event(250, 0)


def fit_lines(formula, data, **options):
    line = BSplineBasis([data.t.min(), data.t.max()], order=2)
    return pfda(formula, data, basis=line, k=2, penalties=(0, 0), progress=False, **options)


@cache
def fitted():
    return pfda(FORMULA, DATA, progress=False)


@cache
def competing():
    data = with_event(200, 1, causes=2, late=True)
    return data, fit_lines(
        'y %&% Surv(entry, time, status, on=("value", "area")) ~ t %|% id + arm', data
    )


class BruteForce:
    """Sums over a grid of two scores and of time, from the fit's reported curves."""

    def __init__(self, fit):
        event, own = fit.model.event, fit._view.estimate.extended.parameters.shape
        self.fit, self.t, axis = fit, np.linspace(*event.grid[[0, -1]], 400), np.linspace(-5, 5, 61)
        nodes = np.array(list(product(axis, axis)))
        self.prior = stats.norm.pdf(nodes).prod(axis=1) / 36
        self.scores = nodes * np.sqrt(fit.variances.to_numpy())
        splines = own.reshape(len(event.causes), -1)[:, : event.baseline.size]
        self.baselines = event.log_rates[:, None] + splines @ event.baseline.basis(self.t).T
        self.hazards = [self._hazards(arm) for arm in (0, 1)]
        self.cumulative = [
            cumulative_trapezoid(h.sum(axis=0), self.t, initial=0) for h in self.hazards
        ]

    def curves(self, t, arm):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("pfda_py.results.bands.warn_outside", lambda *_: None)
            mean, components = (
                self.fit.mean_curve(t).estimate,
                self.fit.component_curves(t).estimate,
            )
        return (
            mean.to_numpy()
            + self.fit.params["arm"] * arm
            + self.scores @ components.to_numpy().reshape(2, -1)
        )

    def _hazards(self, arm):
        model, found = self.fit.model, []
        value = self.curves(self.t, arm) - model.response_scaling.centres[0]
        area = cumulative_trapezoid(value, self.t, initial=0)
        for cause, baseline in zip(model.event.causes, self.baselines, strict=True):
            effect, by_value, by_area = self.fit.params.filter(like=f"{cause}:")
            found.append(
                np.exp(
                    baseline
                    + effect * (arm - model.event.centres[0])
                    + by_value * value
                    + by_area * area
                )
            )
        return np.array(found)

    def at(self, values, time):
        place = np.interp(time, self.t, np.arange(len(self.t)))
        low = min(int(place), len(self.t) - 2)
        return values[..., low] * (low + 1 - place) + values[..., low + 1] * (place - low)

    def visits(self, rows):
        curves = self.curves(rows.t, rows.arm.iloc[0])
        return self.prior * stats.norm.pdf(rows.y, curves, np.sqrt(self.fit.scale)).prod(axis=1)

    def llf(self, rows):
        arm, entry, time, cause = (
            *rows.iloc[0][["arm", "entry", "time"]],
            rows.status.cat.codes.iloc[0],
        )
        chances = self.visits(rows) * np.exp(-self.at(self.cumulative[arm], time))
        chances = chances * self.at(self.hazards[arm][cause - 1], time) if cause else chances
        return np.log(chances.sum() / (self.prior @ np.exp(-self.at(self.cumulative[arm], entry))))

    def risks(self, rows, start, stop):
        arm, weights = rows.arm.iloc[0], self.visits(rows)
        densities = weights @ (self.hazards[arm] * np.exp(-self.cumulative[arm]))
        totals = cumulative_trapezoid(densities, self.t, initial=0)
        return (self.at(totals, stop) - self.at(totals, start)) / (
            weights @ np.exp(-self.at(self.cumulative[arm], start))
        )


@pytest.mark.slow
def test_the_likelihood_and_the_risks_agree_with_brute_force():
    data, fit = competing()
    brute = BruteForce(fit)
    assert fit.llf == pytest.approx(sum(brute.llf(rows) for _, rows in data.groupby("id")), abs=0.1)
    for _, rows in list(data.query("t < 3 < time").groupby("id"))[:4]:
        risks = fit.predict_risk(rows, landmark=3, horizon=4).estimate
        assert_allclose(risks, brute.risks(rows, 3, 7), atol=2e-3)


# JM 1.5-2, with a spline hazard: the association and the slope, each with its standard error.
@pytest.mark.filterwarnings("ignore:The mean curve")
@pytest.mark.parametrize(
    ("name", "association", "slope"),
    [
        ("pbc", (1.24136, 0.09430), (0.18524, 0.01339)),
        ("aids", (-0.28170, 0.03578), (-0.18316, 0.01654)),
    ],
)
def test_random_lines_are_jms(shared, name, association, slope):
    fit = fit_lines("y %&% Surv(time, event) ~ t %|% id", shared(f"events/{name}.csv"))
    # Bands are robust, and JM's errors are the model's, which a fit without a sandwich gives.
    plain = type(fit)(fit.model, replace(fit._view.estimate, inference=None), None)
    ours = (fit.params["event:value(y)"], fit.bse.iloc[0]), plain.mean_curve(1, deriv=1).iloc[0, :2]
    for (estimate, se), (theirs, their_se) in zip(ours, (association, slope), strict=True):
        assert abs(estimate - theirs) < 0.1 * their_se and se == pytest.approx(their_se, rel=0.03)


def test_the_truth_is_recovered():
    fit = fitted()
    assert fit.converged and list(fit.params.index) == ["arm", "status:arm", "status:value(y)"]
    assert (np.abs(fit.params - [0, ARM, ASSOCIATION]) < 3 * fit.bse).all()
    assert_allclose(np.log(fit.hazard_ratios.iloc[:, :3]), np.c_[fit.params, fit.conf_int()][1:])
    assert fit.t_test("status:value(y) = 0").pvalue == pytest.approx(fit.pvalues.iloc[-1])
    curve = fit.mean_curve(6, covariates="mean").iloc[0]
    assert abs(curve.estimate - 6 * SLOPE) < 3 * curve.se and "Hazard ratio" in str(fit.summary())


def test_survival_is_near_kaplan_and_meiers():
    subjects, at = DATA.groupby("id").first(), [2, 4, 6]
    curves = fitted().survival_curve(at, by="arm")
    for arm, own in subjects.groupby("arm"):
        plain = SurvfuncRight(own.time, own.status)
        places = np.searchsorted(plain.surv_times, at) - 1
        assert (
            np.abs(curves.estimate[arm] - plain.surv_prob[places])
            < 2.5 * plain.surv_prob_se[places]
        ).all()
        assert_allclose(curves.se[arm].iloc[-1], plain.surv_prob_se[places][-1], rtol=0.3)
    data = with_event(200, 2, causes=2)
    subjects = data.groupby("id").first()
    plain = CumIncidenceRight(subjects.time, subjects.status.cat.codes)
    ours = fit_lines(FORMULA, data).survival_curve([6]).estimate
    assert_allclose(ours, np.array(plain.cinc)[:, plain.times < 6][:, -1], atol=0.04)


@pytest.mark.filterwarnings("ignore:The fitted follow-up ends")
@pytest.mark.parametrize("end", [5.0, pytest.param(9.0, marks=pytest.mark.slow)])
def test_survival_at_many_times_is_that_at_few(end):
    times = np.linspace(-0.5, end, 1000)[::-1]
    many, few = (fitted().survival_curve(at, by="arm") for at in (times, times[::40]))
    assert_allclose(many.loc[few.index], few, atol=1e-5)


def test_nothing_after_the_landmark_changes_a_risk():
    fit, given = fitted(), DATA[DATA.time > 3].head(200)
    risks = fit.predict_risk(given, landmark=3, horizon=2)
    assert ((risks.lower > 0) & (risks.lower < risks.estimate) & (risks.upper < 1)).all()
    spoilt = given.assign(y=given.y.mask(given.t > 3, np.inf), time=0.0, status="unread")
    for other in (spoilt, given[given.t <= 3].drop(columns=["time", "status"]).iloc[::-1]):
        assert_allclose(fit.predict_risk(other, landmark=3, horizon=2), risks, rtol=1e-6)
    one = given[given.id == given.id.iloc[0]].head(2)
    assert_allclose(
        fit.predict_risk(one, horizon=2), fit.predict_risk(one, horizon=2, landmark=one.t.max())
    )
    nobody = fit.predict_risk(one.assign(y=np.nan), horizon=2).estimate
    assert_allclose(
        nobody, 1 - fit.survival_curve(2, covariates={"arm": one.arm.iloc[0]}).estimate, rtol=1e-5
    )


def test_units_order_and_weights():
    fit = fit_lines('y %&% Surv(time, status, on=("value", "slope")) ~ t %|% id', DATA)
    days = DATA.assign(t=365 * DATA.t, time=365 * DATA.time, y=10 * DATA.y + 50, w=3.0)
    other = fit_lines(fit.model.formula, days.sample(frac=1, random_state=0), weights="w")
    assert_allclose(other.params * [10, 10 / 365], fit.params, atol=0.02 * fit.bse.max())
    twice = pd.concat([DATA, DATA[DATA.arm == 1].assign(id=lambda d: d.id + 1000)])
    weighted = fit_lines(FORMULA, DATA.assign(w=1 + DATA.arm), weights="w")
    assert_allclose(weighted.params, fit_lines(FORMULA, twice).params, atol=0.01)


def test_several_markers_of_any_family():
    rng = np.random.default_rng(0)
    data = DATA.assign(
        count=rng.poisson(np.exp(DATA.y / 2)),
        noise=rng.normal(size=250)[DATA.id] + rng.normal(size=len(DATA)),
    )
    fit = pfda(
        "count %&% noise %&% Surv(time, status) ~ t %|% id",
        data,
        k=(2, 1),
        knots=3,
        family={"count": "poisson"},
        progress=False,
    )
    errors = fit.params - [2 * ASSOCIATION, 0]
    assert fit.converged and (errors.abs() < 3 * fit.bse).all()
    risks = fit.predict_risk(data.head(40), landmark=2, horizon=3).estimate
    assert risks.between(0.001, 0.999).all() and len(fit.plot_risk(data, 0).axes) == 3
    plt.close("all")


def test_a_subject_without_a_visit_is_kept(tmp_path):
    extra = pd.DataFrame({"id": 900 + np.arange(20), "arm": 1, "time": 0.3, "status": 1})
    fit = fit_lines(FORMULA, pd.concat([DATA, extra], ignore_index=True))
    assert fit.n_subjects == 270 and fit.params["status:arm"] > fitted().params["status:arm"] + 0.2
    assert "20 subject(s) have no visit" in str(fit.summary())
    for subjects in (True, False):
        fit.save(tmp_path / "fit", subjects=subjects)
        opened = load(tmp_path / "fit")
        assert opened.predict_risk(DATA.head(3), horizon=2).equals(
            fit.predict_risk(DATA.head(3), horizon=2)
        )
        assert str(opened.summary()) == str(fit.summary())


@pytest.mark.slow
def test_simulated_data_refit_and_plots_draw():
    data, fit = competing()
    drawn = fit.simulate(seed=0)
    assert (drawn.t <= drawn.time)[drawn.y.notna()].all() and (drawn.time > drawn.entry).all()
    assert_allclose(
        *(d.groupby("id").status.first().value_counts(sort=False) for d in (drawn, data)), atol=25
    )
    assert (np.abs(fit_lines(fit.model.formula, drawn).params - fit.params) < 4 * fit.bse).all()
    assert (
        len(fit.plot_survival("arm").axes[0].get_legend().texts) == 5 and len(fit.plot().axes) == 3
    )
    plt.close("all")


def test_cross_validation_scores_risks():
    found = cross_validate(FORMULA, DATA, folds=2, landmarks=[1, 2], horizon=1, k=2, knots=3)
    own = found.risks.query("landmark == 1")
    assert len(own) == (DATA.groupby("id").time.first() > 1).sum() and list(found.auc.index) == [
        1,
        2,
    ]
    # Nobody is censored before 3, so the scores need no weights.
    assert found.brier[1] == pytest.approx(((own.risk - own.happened) ** 2).mean())
    pairs = stats.mannwhitneyu(own.risk[own.happened], own.risk[~own.happened]).statistic
    assert found.auc[1] == pytest.approx(pairs / own.happened.sum() / (~own.happened).sum())


def test_those_censored_at_the_horizon_are_survivors():
    # 2.3 - 1 falls short of 1.3 by rounding. Nobody is censored earlier, so no weights are needed.
    data = DATA[DATA.t <= 2.3].assign(
        status=lambda d: d.status * (d.time <= 2.3), time=lambda d: d.time.clip(upper=2.3)
    )
    options = {"basis": BSplineBasis([0, 2.3], order=2), "k": 1, "penalties": (0, 0), "folds": 2}
    with pytest.warns(PfdaWarning, match=r"whole horizon after the landmark\(s\) 1.5,"):
        found = cross_validate(FORMULA, data, landmarks=[1, 1.5], horizon=1.3, **options)
    own = found.risks.query("landmark == 1")
    assert found.brier[1] == pytest.approx(((own.risk - own.happened) ** 2).mean())
    assert found.auc[1] > 0.5 and np.isnan([found.brier[1.5], found.auc[1.5]]).all()


def test_simulated_events_replace_the_columns_of_an_expression():
    data = DATA.assign(code=2 * DATA.status, days=365 * DATA.time)
    fit = fit_lines("y %&% Surv(days / 365, code == 2) ~ t %|% id", data)
    drawn = fit.simulate(data, seed=0)
    assert not {"code", "days"} & set(drawn)
    plain = drawn.assign(time=drawn["days / 365"], status=drawn["code == 2"])
    assert fit_lines(fit.model.formula, drawn).llf == pytest.approx(
        fit_lines("y %&% Surv(time, status) ~ t %|% id", plain).llf
    )
    last, again = (d.groupby("id").first() for d in (plain, fit.simulate(drawn, seed=1)))
    assert (again["days / 365"] <= last.time)[last.status == 0].all()


def test_survival_averages_over_every_pattern_of_covariates():
    data, rng = with_event(900, 3), np.random.default_rng(0)
    first = data.groupby("id").first()
    # A third of the subjects share one pattern, and each of the others has its own.
    x = (first.y + rng.normal(size=900)).where(first.index % 3 > 0, 2.0)
    fit = fit_lines(FORMULA.replace("arm", "x + x:t"), data.assign(x=data.id.map(x)))
    risks = fit.predict_risk(x.rename("x").reset_index().assign(t=0.0, y=np.nan), horizon=5)
    curve = fit.survival_curve(5).iloc[0]
    assert curve.estimate == pytest.approx(1 - risks.estimate.mean(), abs=curve.se / 100)


def test_times_on_a_coarse_grid_get_advice_that_works(recwarn):
    def ending(times):
        return DATA.assign(time=DATA.id.map(times)).query("t <= time")

    first = DATA.groupby("id").first()
    years = np.ceil(first.time).where(first.status == 1, np.floor(first.time))
    with pytest.warns(PfdaWarning, match=r"only 8 value\(s\) of 'time'.*uniformly"):
        coarse = fit_lines(FORMULA, ending(years))
    drawn = fit_lines(FORMULA, ending(years - first.status * np.random.default_rng(0).random(250)))
    fit_lines(FORMULA, ending(np.ceil(365 * first.time) / 365))
    assert not [each for each in recwarn if "events fall on" in str(each.message)]
    misses = [
        np.abs(
            fit.survival_curve([1, 2, 3]).estimate - [(first.time > t).mean() for t in (1, 2, 3)]
        )
        for fit in (coarse, drawn)
    ]
    assert misses[1].mean() < 0.015 < misses[0].mean()


@pytest.mark.filterwarnings("ignore::pfda_py.PfdaWarning")
@pytest.mark.parametrize(
    ("left", "classes"), [("y", None), ("y", 2), ("y %&% Surv(time, status)", None)]
)
def test_robust_errors_are_advised_only_where_they_are_taken(left, classes):
    data = DATA[DATA.id < 80].assign(y=lambda d: np.exp(d.y))
    fit = fit_lines(f"{left} ~ t %|% id", data, classes=classes)
    text = " ".join(str(fit.summary()).split())
    assert "fit np.log(y)" in text and ("'robust'" in text) == (left == "y" and not classes)


def test_the_scores_are_not_started_from_another_rotation():
    slopes, ones = np.linspace([16, 1, 0], [12, -1, 1], 9), np.ones((9, 1))
    before, after = (
        Exposure(-5 * ones, s, ones, 0 * ones, True) for s in (slopes, slopes[:, ::-1])
    )
    prior = np.zeros((3, 1)), np.eye(3)[..., None], 1e-8
    start = tilted(before, *prior, None)
    with np.errstate(over="raise", invalid="raise"):
        found = tilted(after, *prior, start)
    # The prior is symmetric, so reversing the order of the scores changes nothing else.
    assert start.is_settled and found.is_settled
    assert_allclose(found.log_chance, start.log_chance, rtol=1e-6)
    assert_allclose(found.mean, start.mean[::-1], rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time": DATA.time.mask(DATA.index == 1, 99)}, "'time' changes within id 0"),
        ({"status": (DATA.index == 1) * 1}, "'status' changes within id 0"),
        (
            {"arm": DATA.arm.mask(DATA.index == 1, 1), "t": DATA.t.mask(DATA.index == 1, 0)},
            "'arm' changes within id 0, at a missing or repeated",
        ),
        ({"time": DATA.time.mask(DATA.id == 0, 0.5)}, "visits after 'time' for id 0. Correct"),
        ({"time": DATA.time.mask(DATA.id == 3)}, "missing for id 3"),
        ({"t": 365 * DATA.t}, "in the same units"),
        ({"time": 12 * DATA.time}, "in the same units"),
        ({"status": DATA.status + 1}, "Write status == 2"),
        ({"status": np.where(DATA.status, "dead", "alive")}, "status == LEVEL"),
        ({"status": 0}, "no events"),
    ],
)
def test_bad_data_name_their_subjects(changes, message):
    with pytest.raises(DataError, match=message):
        pfda(FORMULA, DATA.assign(**changes))


def test_what_is_not_built_is_refused():
    for formula, options, message in [
        (FORMULA.replace("% id", "% arm/id"), {}, "Two levels cannot"),
        (FORMULA, {"errors": "serial"}, "errors='serial' cannot"),
        (FORMULA, {"classes": 2}, "classes cannot"),
    ]:
        with pytest.raises(PfdaError, match=message):
            pfda(formula, DATA, **options)
    for left in ("Surv(time, status)", "y %&% Surv(time)", "y %&% Surv(time, status, on='peak')"):
        with pytest.raises(FormulaError, match=r"Surv\(time, status\) ~|on= takes"):
            pfda(f"{left} ~ t %|% id", DATA)
    with pytest.raises(PfdaError, match="bootstrap is not built"):
        fitted().bootstrap(2)
