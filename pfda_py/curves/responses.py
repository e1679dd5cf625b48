"""Each response's family in the core, and the scale that it is fitted on."""

from dataclasses import dataclass, replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.model import ErrorModel
from pfda_py.curves.core.families.base import Family, Likelihood, Outcomes
from pfda_py.curves.core.families.binomial import Binomial, LogitBinomial
from pfda_py.curves.core.families.censored import Censored
from pfda_py.curves.core.families.gamma import Gamma
from pfda_py.curves.core.families.logit import LogitBinary, LogitOrdinal
from pfda_py.curves.core.families.negative_binomial import NegativeBinomial
from pfda_py.curves.core.families.ordinal import Binary, Ordinal
from pfda_py.curves.core.families.poisson import Poisson
from pfda_py.curves.core.families.zero_inflated import (
    ZeroInflatedNegativeBinomial,
    ZeroInflatedPoisson,
)
from pfda_py.curves.model import Scaling
from pfda_py.design import Design
from pfda_py.wild import without_wild

_KINDS: tuple[type[Family], ...] = (
    *(Binary, LogitBinary, Ordinal, LogitOrdinal, Poisson, NegativeBinomial, Gamma),
    *(ZeroInflatedPoisson, ZeroInflatedNegativeBinomial),
)
_BY_NAME = {(kind.name, kind.link): kind for kind in _KINDS}
_OF_TRIALS: dict[str, type[Family]] = {kind.link: kind for kind in (Binomial, LogitBinomial)}


@dataclass(frozen=True)
class Responses:
    """How the core sees the responses.

    Attributes
    ----------
    likelihoods : each one's distribution.
    levels : a discrete one's typical level, and NaN for the others.
    rough : (rows, responses), each value as a rough level.
    """

    likelihoods: tuple[Likelihood, ...]
    levels: Array
    rough: Array

    @classmethod
    def of(cls, design: Design) -> "Responses":
        encoding, rows = design.encoding, design.rows
        families: list[Likelihood] = []
        offsets, levels = encoding.offsets_of(rows), np.full(len(encoding.families), np.nan)
        rough = rows.responses - offsets
        for r, (name, link) in enumerate(zip(encoding.families, encoding.links, strict=True)):
            if name == "gaussian":
                families.append(Censored() if encoding.extras.is_censored(r) else ErrorModel())
                continue
            seen = ~np.isnan(rows.responses[:, r])
            values, own = rows.responses[seen, r], offsets[seen, r]
            kind = _OF_TRIALS[link] if encoding.extras.has_trials(r) else _BY_NAME[name, link]
            family, levels[r] = kind.suited(values, own)
            rough[seen, r] = (
                family.on_link(Outcomes.bare(values, np.zeros(len(family.ridge)))) - own
            )
            families.append(family)
        return cls(tuple(families), levels, rough)

    def scaling(self, weights: Array | None, *, robust: bool, center: bool) -> Scaling:
        """A discrete response's link scale is only centred."""
        discrete = ~np.isnan(self.levels)
        scaling = Scaling.of(without_wild(self.rough) if robust else self.rough, discrete, weights)
        return replace(scaling, centres=np.where(discrete, self.levels, scaling.centres * center))
