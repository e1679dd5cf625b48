"""``interaction(arm, t)``, read as the groups crossed with the visits."""

import ast
from dataclasses import replace

import pandas as pd

from pfda_py.design.columns.labels import factorize
from pfda_py.design.columns.numbers import is_text, read_numbers, tidy
from pfda_py.design.columns.table import Table
from pfda_py.design.covariates.timing import NEARLY_ALL
from pfda_py.formula import Expression, ModelFormula, Term
from pfda_py.formula.expression import part_of


def with_visits_apart(formula: ModelFormula, table: Table) -> ModelFormula:
    """Split each ``interaction()`` that has a part which a domain determines.

    The cells are the same, but the mean curve can then hold the visits, and groups have curves.
    """
    known = {factor.key: factor for factor in formula.factors}
    terms = []
    for term in formula.covariates:
        parts = [part for each in term.factors for part in _parts(each, formula, table)]
        factors = tuple(dict.fromkeys(known.setdefault(part.key, part) for part in parts))
        terms.append(term if term.label else Term(factors))
    same = tuple(terms) == formula.covariates
    return formula if same else replace(formula, covariates=tuple(dict.fromkeys(terms)))


def _parts(factor: Expression, formula: ModelFormula, table: Table) -> list[Expression]:
    match factor.syntax.tree:
        case ast.Call(ast.Name("interaction"), [_, _, *_] as arguments, []):
            parts = [part_of(factor, each) for each in arguments]
            if any(_follows(p, d, table) for p in parts for d in formula.domain_expressions):
                return [_as_categories(part, table) for part in parts]
    return [factor]


def _follows(part: Expression, domain: Expression, table: Table) -> bool:
    """Whether it reads the domain's columns alone, or labels of visits or of periods."""
    own, times = ([n for n in e.syntax.names if n in table.columns] for e in (part, domain))
    if not own or not times or set(own) <= set(times):
        return bool(own and times)
    codes = pd.DataFrame({name: factorize(table[name], name)[0] for name in {*own, *times}})
    codes = codes[(codes >= 0).all(axis=1)]
    n_times = len(codes[times].drop_duplicates())
    if 0 < 2 * n_times <= len(codes) and len(codes.drop_duplicates()) == n_times:
        return True
    if times[1:] or is_text(column := tidy(table[times[0]], times[0])):
        return False
    points = pd.Series(read_numbers(column, times[0]))[codes.index]
    labels = points.groupby([codes[name] for name in own])
    scatter = (points - labels.transform("median")).pow(2).mean()
    return bool(2 * labels.ngroups <= len(points) and scatter < (1 - NEARLY_ALL) * points.var())


def _as_categories(part: Expression, table: Table) -> Expression:
    name = part.column
    if name is not None and name in table.columns and is_text(table[name]):
        return part
    typed = part.typed if name else part.code
    return replace(
        part, code=typed if typed.startswith(("C(", "factor(", "cut(")) else f"C({typed})"
    )
