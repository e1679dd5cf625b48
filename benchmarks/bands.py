"""How often 95% bands cover the truth: default fits of simulated data sets of 100 subjects.

Usage: python benchmarks/bands.py [data sets] [driver or family ...]
"""

from common import verdict

# isort: split
import sys
from collections import defaultdict

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from simulated import FAMILIES, SCENARIOS, Simulation

from pfda_py import CurveResults, pfda

CASES = SCENARIOS | FAMILIES
GRID = np.linspace(0.01, 0.99, 50)
SUBJECTS = np.arange(20)
TARGETS = {"simultaneous": (0.90, 1.0), "components": (0.88, 1.0), "": (0.92, 0.98)}


def covered(band: pd.DataFrame, truth: np.ndarray) -> np.ndarray:
    """Whether the band holds the truth: a row a curve."""
    inside = (band["lower"].to_numpy() <= truth) & (truth <= band["upper"].to_numpy())
    return inside.reshape(-1, len(GRID))


def signs(fit: CurveResults, simulation: Simulation, of: str) -> np.ndarray:
    """For each component that is both true and fitted, whether the two point the same way."""
    fitted = fit.component_curves(GRID, of=of)["estimate"].to_numpy().reshape(-1, len(GRID))
    true = simulation.curves[of].components(GRID).T
    return np.sign([a @ b for a, b in zip(fitted, true, strict=False)])


def correlation_coverage(fit: CurveResults, simulation: Simulation) -> np.ndarray:
    flips = np.outer(*(signs(fit, simulation, of) for of in simulation.curves))
    own = slice(flips.shape[0]), slice(flips.shape[1])
    bounds = fit.score_correlation_conf_int()[["lower", "upper"]].to_numpy().T
    lower, upper = (bound.reshape(fit.k)[own] for bound in bounds)
    return (lower <= simulation.correlation[own] * flips) & (
        simulation.correlation[own] * flips <= upper
    )


def curve_coverage(fit: CurveResults, simulation: Simulation, of: str) -> dict[str, float]:
    truth, shares = simulation.curves[of], {}
    own = truth.at(np.tile(GRID, len(SUBJECTS)), np.repeat(SUBJECTS, len(GRID)))
    for simultaneous in (False, True):
        options = {"at": GRID, "of": of, "simultaneous": simultaneous}
        flips = signs(fit, simulation, of)
        true = (truth.components(GRID)[:, : len(flips)] * flips).T.ravel()
        results = {
            "mean": covered(fit.mean_curve(**options), truth.mean(GRID)),
            "subjects": covered(fit.subject_curves(SUBJECTS, **options), own),
            "components": covered(fit.component_curves(**options)[: len(true)], true),
        }
        for name, inside in results.items():
            label = f"{name}, simultaneous" if simultaneous else name
            shares[label] = (inside.all(axis=1) if simultaneous else inside).mean()
    return shares


def one_data_set(driver: str, seed: int) -> dict[str, float]:
    simulation = CASES[driver](100, seed)
    fit = pfda(simulation.formula, simulation.data, family=simulation.family, progress=False)
    shares = defaultdict(list)
    for of in simulation.curves:
        for name, share in curve_coverage(fit, simulation, of).items():
            shares[name].append(share)
    if simulation.correlation is not None:
        shares["score correlations"] = correlation_coverage(fit, simulation)
    bounds = fit.conf_int()
    shares["coefficients"] = (bounds[0] <= simulation.params) & (simulation.params <= bounds[1])
    return {name: np.mean(values) for name, values in shares.items()}


def main(count: int, drivers: list[str]) -> None:
    run, table = Parallel(n_jobs=-1), {}
    for driver in drivers:
        shares = run(delayed(one_data_set)(driver, seed) for seed in range(count))
        table[driver] = pd.DataFrame(shares).mean()
    frame = pd.DataFrame(table)
    print(frame.to_string(float_format="{:.3f}".format, na_rep=""))
    for name, row in frame.iterrows():
        low, high = next(limits for key, limits in TARGETS.items() if key in name)
        verdict(f"{name}: {low:.0%} to {high:.0%}", row.dropna().between(low, high).all())


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 300, sys.argv[2:] or list(CASES))
