"""Plots draw the numbers that the tables give."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import simulated

from pfda_py import PfdaError, pfda

DATA = simulated.single(40).data
PLOTS = ["mean", "components", "modes", "subjects", "scree", "covariance", "residuals"]


@pytest.fixture(scope="module")
def fit():
    return pfda("y ~ t %|% id + w", DATA, k=2)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("kind", PLOTS)
def test_each_plot_uses_the_given_axes(fit, kind):
    figure, ax = plt.subplots()
    assert getattr(fit, f"plot_{kind}")(ax=ax) is figure
    assert ax.has_data() and ax.get_title() and plt.get_fignums() == [figure.number]


def test_curves_drawn_are_the_estimates(fit):
    mean, _, subjects = fit.plot().axes
    np.testing.assert_allclose(
        mean.lines[-1].get_ydata(), fit.mean_curve(covariates="mean").estimate
    )
    assert len(subjects.get_legend().texts) == 4
    curve, points = fit.plot_subjects(5).axes[0].lines
    np.testing.assert_allclose(curve.get_ydata(), fit.subject_curves(5).estimate)
    np.testing.assert_allclose(points.get_ydata(), DATA.y[DATA.id == 5])
    assert len(fit.plot_modes().axes) == 2
    with pytest.raises(PfdaError, match="1 to 2"):
        fit.plot_components(3)


@pytest.mark.slow
@pytest.mark.parametrize("origin", [pd.Timedelta(0), pd.Timestamp("2020-01-01", tz="Asia/Tokyo")])
def test_dates_and_awkward_names_draw(origin):
    data = DATA.assign(
        t=origin + pd.to_timedelta(DATA.t * 400, "D"), id="$\\bad_" + DATA.id.map(str) + "$"
    )
    result = pfda("`$y_^$` ~ t %|% id", data.rename(columns={"y": "$y_^$"}), k=1)
    for kind in PLOTS:
        getattr(result, f"plot_{kind}")().canvas.draw()
    result.plot_residuals("t").canvas.draw()
    assert result.plot().axes[0].get_ylabel() == r"\$y_^\$"
