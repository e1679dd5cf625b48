"""The distinct combinations of covariates that were fitted, for averaging over them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.curves.build import Design
from pfda_py.design.curves.encoding import Encoding
from pfda_py.design.curves.settings import settable_columns
from pfda_py.wide import Matrix


@dataclass(frozen=True)
class Patterns:
    """Each subject counts once, or by its sampling weight, however many rows it has.

    Attributes
    ----------
    frame : a fitted row for each pattern.
    shares, variances : each one's sum of its subjects' weights, which total 1, and of their
        squares.
    levels : each one's level of `spread`.
    """

    frame: pd.DataFrame
    shares: Array
    variances: Array
    levels: Array

    @classmethod
    def of(cls, design: Design) -> "Patterns":
        rows, columns = design.rows, settable_columns(design.encoding, timed=False)
        frame = design.frame.iloc[rows.positions]
        codes = frame.groupby(columns, dropna=False, observed=True, sort=False).ngroup().to_numpy()
        counts = np.bincount(rows.subjects)
        weights = np.ones(len(counts)) if rows.weights is None else rows.weights
        by_subject = weights / weights.sum()
        by_row = (by_subject / counts)[rows.subjects]
        first = np.unique(codes, return_index=True)[1]
        # Their order depends on their values alone, and so does any part of them that is taken.
        order = np.argsort(
            pd.util.hash_pandas_object(frame[columns].iloc[first], index=False).to_numpy()
        )
        levels = rows.spread_codes[rows.subjects[first[order]]]
        shares, variances = (
            np.bincount(codes, each)[order] for each in (by_row, by_row * by_subject[rows.subjects])
        )
        return cls(frame.iloc[first[order]], shares, variances, levels)

    def multipliers(self, encoding: Encoding, values: Mapping[str, Any]) -> Matrix:
        """Each pattern's, with some columns set to these `values`."""
        return encoding.multipliers(self.frame.assign(**values))
