"""Simulated curves with known truth, for the benchmarks and the tests."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import solve_banded

from pfda_py.basis import BSplineBasis

Function = Callable[[np.ndarray], np.ndarray]


def waves(t: np.ndarray) -> np.ndarray:
    """Three functions that are orthonormal on [0, 1], one a column."""
    angle = 2 * np.pi * t
    return np.sqrt(2) * np.column_stack([np.sin(angle), np.cos(angle), np.sin(2 * angle)])


def polynomials(t: np.ndarray) -> np.ndarray:
    """The first three Legendre polynomials, orthonormal on [0, 1]."""
    return np.polynomial.legendre.legvander(2 * t - 1, 2) * np.sqrt([1, 3, 5])


@dataclass(frozen=True)
class Curves:
    """The truth of one block. `level` is each subject's covariate effect."""

    mean: Function
    components: Function
    scores: np.ndarray
    level: np.ndarray | float = 0.0

    def at(self, t: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """Subject `ids[i]`'s curve at `t[i]`."""
        level = np.broadcast_to(self.level, len(self.scores))[ids]
        return self.mean(t) + (self.components(t) * self.scores[ids]).sum(axis=1) + level


@dataclass(frozen=True)
class Simulation:
    """A data set and what generated it. `curves` is keyed by what `of=` takes."""

    formula: str
    data: pd.DataFrame
    curves: dict[str, Curves]
    params: list[float]
    correlation: np.ndarray | None = None
    family: str | None = None


def visits(subjects: int, rng: np.random.Generator) -> pd.DataFrame:
    """From 3 to 13 uniformly placed visits a subject."""
    ids = np.repeat(np.arange(subjects), rng.integers(3, 14, subjects))
    t = rng.random(len(ids))
    return pd.DataFrame({"id": ids, "t": t[np.lexsort((t, ids))]})


def _prepare(subjects: int, seed: int) -> tuple[np.random.Generator, pd.DataFrame, np.ndarray]:
    rng = np.random.default_rng(seed)
    data, covariate = visits(subjects, rng), rng.normal(size=subjects)
    return rng, data.assign(w=covariate[data.id]), covariate


def _observe(curves: Curves, data: pd.DataFrame, rng: np.random.Generator, sd: float) -> np.ndarray:
    return curves.at(data.t.to_numpy(), data.id.to_numpy()) + rng.normal(0, sd, len(data))


def rising(t: np.ndarray) -> np.ndarray:
    return 2 * t + np.sin(2 * np.pi * t)


def workload(subjects: int, seed: int = 0) -> pd.DataFrame:
    """Curves with independent errors: columns id, t, y and truth."""
    rng = np.random.default_rng(seed)
    data = visits(subjects, rng)
    curves = Curves(rising, waves, rng.normal(size=(subjects, 3)) * np.sqrt([1, 0.5, 0.25]))
    truth = curves.at(data.t.to_numpy(), data.id.to_numpy())
    return data.assign(y=truth + rng.normal(0, 0.5, len(data)), truth=truth)


def lifelike(subjects: int, seed: int = 0) -> pd.DataFrame:
    """The workload of the speed figures, whose errors are serial and differ in size by subject."""
    data, rng = workload(subjects, seed), np.random.default_rng([seed, 1])
    ids, t = data.id.to_numpy(), data.t.to_numpy()
    memory = np.exp(-np.abs(np.diff(t, prepend=0)) / 0.15) * (np.diff(ids, prepend=-1) == 0)
    shocks = np.sqrt(1 - memory**2) * rng.normal(size=len(t))
    process = solve_banded((1, 0), [np.ones(len(t)), -np.roll(memory, -1)], shocks)
    sizes = rng.lognormal(0, 0.4, subjects)[ids]
    truth = data.truth + 0.4 * sizes * process
    return data.assign(y=truth + rng.normal(0, 0.3 * sizes), truth=truth)


def single(subjects: int = 100, seed: int = 0) -> Simulation:
    """Three components with variances 1, 0.4 and 0.15, and error variance 0.25."""
    rng, data, covariate = _prepare(subjects, seed)
    scores = rng.normal(size=(subjects, 3)) * np.sqrt([1, 0.4, 0.15])
    curves = Curves(rising, waves, scores, 0.5 * covariate)
    data["y"] = _observe(curves, data, rng, 0.5)
    return Simulation("y ~ t %|% id + w", data, {"y": curves}, [0.5])


CORRELATION = np.array([[0.7, 0.3], [-0.2, 0.4]])


def _correlated(rng: np.random.Generator, subjects: int) -> np.ndarray:
    matrix = np.block([[np.eye(2), CORRELATION], [CORRELATION.T, np.eye(2)]])
    return rng.normal(size=(subjects, 4)) @ np.linalg.cholesky(matrix).T


def _first_two(function: Function) -> Function:
    return lambda t: function(t)[:, :2]


def paired(subjects: int = 100, seed: int = 0) -> Simulation:
    """Two components each, with correlated scores. A tenth of `z` is missing."""
    rng, data, covariate = _prepare(subjects, seed)
    scores = _correlated(rng, subjects) * np.sqrt([1, 0.35, 4, 1.2])
    y = Curves(rising, _first_two(waves), scores[:, :2], 0.5 * covariate)
    z = Curves(lambda t: 5 - 3 * t**2, _first_two(polynomials), scores[:, 2:], -covariate)
    data["y"], data["z"] = _observe(y, data, rng, 0.5), _observe(z, data, rng, 1.0)
    data["z"] = data.z.mask(rng.random(len(data)) < 0.1)
    return Simulation("y %&% z ~ t %|% id + w", data, {"y": y, "z": z}, [0.5, -1], CORRELATION)


def additive(subjects: int = 100, seed: int = 0) -> Simulation:
    """Two components over `t` and one over `x`, whose curves average zero over the observed `x`."""
    rng, data, covariate = _prepare(subjects, seed)
    x = data["x"] = rng.random(len(data))
    scores = _correlated(rng, subjects) * np.sqrt([1, 0.35, 0.5, 1])
    first = Curves(rising, _first_two(polynomials), scores[:, :2], 0.5 * covariate)
    second = Curves(
        lambda s: np.exp(s) - np.exp(x).mean(),
        lambda s: waves(s)[:, 1:2] - waves(x)[:, 1].mean(),
        scores[:, 2:3],
    )
    data["y"] = _observe(first, data, rng, 0.5) + second.at(x, data.id.to_numpy())
    curves = {"t": first, "x": second}
    return Simulation("y ~ t %&% x %|% id + w", data, curves, [0.5], CORRELATION[:, :1])


def multivariate(subjects: int = 100, seed: int = 0) -> Simulation:
    """Three responses of equal variance that share two scores."""
    rng, data, covariate = _prepare(subjects, seed)
    scores = rng.normal(size=(subjects, 2)) * np.sqrt([3, 1])
    shapes = {"y": [0, 1], "z": [1, 2], "v": [2, 0]}
    curves = {
        name: Curves(rising, lambda t, c=columns: waves(t)[:, c] / 3**0.5, scores, 0.5 * covariate)
        for name, columns in shapes.items()
    }
    for name, truth in curves.items():
        data[name] = _observe(truth, data, rng, 0.5)
    return Simulation("y %&% z %&% v ~ t %|% id + w", data, curves, [0.5] * 3)


def many_responses(
    count: int, subjects: int = 200, seed: int = 0, correlation: float = 0.36
) -> Simulation:
    """Responses with two scores each, which have this `correlation` with those of every other."""
    rng, data, covariate = _prepare(subjects, seed)
    common, curves = rng.normal(size=(subjects, 2)), {}
    for r in range(count):
        own = np.sqrt(1 - correlation) * rng.normal(size=(subjects, 2))
        scores = (np.sqrt(correlation) * common + own) * [1.0, 0.6]
        curves[f"y{r}"] = Curves(rising, _first_two(waves), scores, 0 * covariate)
    data = data.join(
        pd.DataFrame({name: _observe(truth, data, rng, 0.4) for name, truth in curves.items()})
    )
    return Simulation(" %&% ".join(curves) + " ~ t %|% id", data, curves, [0.4] * count)


def binary(subjects: int = 100, seed: int = 0) -> Simulation:
    """A probit model with two components, of variances 1.5 and 0.5."""
    rng, data, covariate = _prepare(subjects, seed)
    scores = rng.normal(size=(subjects, 2)) * np.sqrt([1.5, 0.5])
    curves = Curves(lambda t: rising(t) / 2 - 0.7, _first_two(polynomials), scores, 0.5 * covariate)
    data["y"] = (_observe(curves, data, rng, 1.0) > 0).astype(int)
    return Simulation("y ~ t %|% id + w", data, {"y": curves}, [0.5])


def mixed(subjects: int = 100, seed: int = 0) -> Simulation:
    """A continuous response with two components, and a binary one with one."""
    rng, data, covariate = _prepare(subjects, seed)
    scores = _correlated(rng, subjects) * np.sqrt([1, 0.35, 1.5, 1])
    y = Curves(rising, _first_two(waves), scores[:, :2], 0.5 * covariate)
    z = Curves(
        lambda t: 0.5 - t**2, lambda t: polynomials(t)[:, :1], scores[:, 2:3], -covariate / 2
    )
    data["y"], data["z"] = _observe(y, data, rng, 0.5), _observe(z, data, rng, 1.0) > 0
    curves = {"y": y, "z": z}
    return Simulation("y %&% z ~ t %|% id + w", data, curves, [0.5, -0.5], CORRELATION[:, :1])


def _levels(subjects: int, seed: int, variances: list[float]) -> tuple:
    """A generator, visits, the truth of two polynomial components, and each row's level."""
    rng, data, covariate = _prepare(subjects, seed)
    scores = rng.normal(size=(subjects, 2)) * np.sqrt(variances)
    curves = Curves(lambda t: rising(t) / 2 + 0.3, _first_two(polynomials), scores, 0.5 * covariate)
    return rng, data, {"y": curves}, curves.at(data.t.to_numpy(), data.id.to_numpy())


def poisson(subjects: int = 100, seed: int = 0, dispersion: float = 0.0) -> Simulation:
    """Counts over unequal exposures. With a dispersion they are negative binomial."""
    rng, data, curves, level = _levels(subjects, seed, [0.6, 0.2])
    data["days"] = rng.uniform(0.5, 2, len(data))
    factors = rng.gamma(1 / dispersion, dispersion, len(data)) if dispersion else 1.0
    data["y"] = rng.poisson(np.exp(level) * data.days * factors)
    formula = "y ~ t %|% id + w + offset(log(days))"
    return Simulation(
        formula, data, curves, [0.5], None, "negative_binomial" if dispersion else "poisson"
    )


def ordinal(subjects: int = 100, seed: int = 0) -> Simulation:
    """Four categories, with thresholds 0, 0.8 and 2."""
    rng, data, curves, level = _levels(subjects, seed, [1.5, 0.5])
    codes = np.searchsorted([0, 0.8, 2], level + rng.normal(size=len(data)))
    data["y"] = pd.Categorical.from_codes(codes, ["none", "mild", "moderate", "severe"], True)
    return Simulation("y ~ t %|% id + w", data, curves, [0.5])


def censored(subjects: int = 100, seed: int = 0) -> Simulation:
    """Error variance 0.25, with about 40% of the values below one of two limits."""
    rng, data, curves, level = _levels(subjects, seed, [1.0, 0.35])
    data["limit"] = rng.choice([0.25, 0.7], len(data))
    data["y"] = np.maximum(level + rng.normal(0, 0.5, len(data)), data.limit)
    return Simulation("censored(y, lower=limit) ~ t %|% id + w", data, curves, [0.5])


def nested(
    subjects: int = 240, seed: int = 0, size: int = 6, family: str | None = None
) -> Simulation:
    """Schools of `size` subjects, whose covariate is `w`. Each level has two components."""
    rng = np.random.default_rng(seed)
    data, homes = visits(subjects, rng), np.arange(subjects) // size
    covariate = rng.normal(size=homes[-1] + 1)
    outer = rng.normal(size=(len(covariate), 2)) * np.sqrt([0.6, 0.2])
    inner = rng.normal(size=(subjects, 2)) * np.sqrt([0.5, 0.15])
    curves = {
        "school": Curves(rising, _first_two(polynomials), outer, 0.5 * covariate),
        "id": Curves(np.zeros_like, _first_two(waves), inner),
    }
    data = data.assign(school=homes[data.id], w=covariate[homes[data.id]])
    t = data.t.to_numpy()
    level = sum(each.at(t, data[name].to_numpy()) for name, each in curves.items())
    data["y"] = rng.poisson(np.exp(level)) if family else level + rng.normal(0, 0.5, len(t))
    return Simulation("y ~ t %|% school/id + w", data, curves, [0.5], None, family)


HWANG_BASIS = BSplineBasis(np.linspace(0, 100, 8))
HWANG_POINTS = np.linspace(0, 100, 100)
HWANG_PARAMS = np.array([0.3, 0.7, -0.8])


@dataclass(frozen=True)
class Regression:
    """Predictor curves `x1` and `x2` in a long frame, with their true scores and weights."""

    data: pd.DataFrame
    scores: np.ndarray
    weights: np.ndarray
    formula: str = "y ~ curve(x1) + curve(x2) + t %|% id"

    @property
    def predictor(self) -> np.ndarray:
        return HWANG_PARAMS[0] + self.scores @ HWANG_PARAMS[1:]

    def with_response(self, y: np.ndarray) -> pd.DataFrame:
        return self.data.assign(y=y[self.data.id])

    def draw(self, family: str, rng: np.random.Generator) -> pd.DataFrame:
        if family == "binomial":
            return self.with_response(rng.binomial(1, 1 / (1 + np.exp(-self.predictor))))
        return self.with_response(rng.normal(self.predictor, np.sqrt(0.5)))


def hwang(subjects: int, seed: int = 0) -> Regression:
    """The predictors of Hwang et al. (2013). True scores have mean 0 and mean square 1."""
    coefficients = np.random.default_rng(seed).normal(size=(2, subjects, 10))
    weights = np.array([np.arange(10) < 3, np.arange(10) > 6], dtype=float)
    scores = np.einsum("knm,km->nk", coefficients, weights @ HWANG_BASIS.gram())
    x1, x2 = (coefficients @ HWANG_BASIS(HWANG_POINTS).T).reshape(2, -1)
    ids, t = np.repeat(np.arange(subjects), 100), np.tile(HWANG_POINTS, subjects)
    data, spread = pd.DataFrame({"id": ids, "t": t, "x1": x1, "x2": x2}), scores.std(axis=0)
    return Regression(data, (scores - scores.mean(axis=0)) / spread, weights / spread[:, None])


SCENARIOS = {
    "single.continuous": single,
    "dual.continuous": paired,
    "additive": additive,
    "multivariate": multivariate,
    "single.binary": binary,
    "dual.mixed": mixed,
}
FAMILIES = {
    "poisson": poisson,
    "negative_binomial": partial(poisson, dispersion=0.4),
    "ordinal": ordinal,
    "censored": censored,
}


def weekly(n: int, seed: int = 0) -> pd.DataFrame:
    """Twelve weeks of y = 2 + z + 0.7 times last week's y + error, with a smooth z."""
    rng, week = np.random.default_rng(seed), np.arange(1, 13)
    z = rng.normal(size=(n, 1)) + np.sin(week / 3 + rng.uniform(0, 7, (n, 1)))
    y = 2 + z + rng.normal(0, 0.5, z.shape)
    for j in range(1, len(week)):
        y[:, j] += 0.7 * y[:, j - 1]
    columns = {"id": np.arange(n).repeat(12), "week": np.tile(week, n), "z": z.ravel()}
    return pd.DataFrame(columns | {"age": rng.normal(size=n).repeat(12), "y": y.ravel()})
