"""The parts of a model formula, and the rules for putting them together."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache

from pfda_py.errors import FormulaError
from pfda_py.formula.advice import for_bar
from pfda_py.formula.events import Surv, without_event
from pfda_py.formula.expression import MAX_DEPTH, STRING, Expression, Place, Term, check_distinct
from pfda_py.formula.operators import AND, FORM, GIVEN, Node, parse_tree
from pfda_py.formula.scalar_terms import (
    Block,
    Component,
    Curve,
    Dot,
    Process,
    is_scalar_term,
    scalar_terms,
)
from pfda_py.formula.terms import Summand, covariate_terms, summands, to_expression

MAX_LENGTH = 100_000

_BRACKET = re.compile(rf"`[^`]*` | {STRING} | (?P<open>[(\[{{]) | (?P<close>[)\]}}])", re.VERBOSE)


@dataclass(frozen=True)
class ModelFormula:
    """A formula taken apart.

    Attributes
    ----------
    text : str
        The formula as it was given.
    response_expressions, domain_expressions : tuple of Expression
        The variables to the left of ``~`` and to the left of ``%|%``.
    subject_expression : Expression or None
        The column to the right of ``%|%``. None if each row is a subject.
    covariates : tuple of Term
        The other terms, main effects first, without an intercept.
    components : tuple of Curve, Block or Dot
        The terms ``curve()``, ``block()`` and ``.``, in order.
    gp : Process or None
        The ``gp()`` term.
    is_scalar : bool
        Whether the response has one value a subject: there is one of those four terms, or the
        formula was read with ``scalar=True``.
    n_left : int
        How many of `components`, the first, stand to the left of ``~`` in place of a response.
    subject_parts : tuple of Expression
        The columns of ``%|% site:pid``, after which `subject_expression` is then only named.
    n_outer : int
        How many of those, the first, stand before the slash of ``%|% school/child``.
    event : Surv or None
        The ``Surv()`` beside the responses.
    spread : str or None
        The column whose levels vary in their own ways. It is then read as the `membership`.
    membership : tuple of Term
        The covariates of latent classes' shares, which the gateway adds.
    """

    text: str
    response_expressions: tuple[Expression, ...]
    domain_expressions: tuple[Expression, ...]
    subject_expression: Expression | None
    covariates: tuple[Term, ...]
    components: tuple[Component, ...] = ()
    gp: Process | None = None
    is_scalar: bool = False
    n_left: int = 0
    subject_parts: tuple[Expression, ...] = ()
    n_outer: int = 0
    event: Surv | None = None
    membership: tuple[Term, ...] = ()
    spread: str | None = None

    def __str__(self) -> str:
        return self.text

    @property
    def responses(self) -> tuple[str, ...]:
        """The names of the responses."""
        return tuple(expression.name for expression in self.response_expressions)

    @property
    def domains(self) -> tuple[str, ...]:
        """The names of the domains."""
        return tuple(expression.name for expression in self.domain_expressions)

    @property
    def subject(self) -> str | None:
        """The name of the subject column, or None if each row is a subject."""
        return self.subject_expression.name if self.subject_expression else None

    @property
    def subject_expressions(self) -> tuple[Expression, ...]:
        """The columns that together identify a subject."""
        return self.subject_parts or tuple(filter(None, [self.subject_expression]))

    @property
    def subject_columns(self) -> tuple[str, ...]:
        """Their names."""
        return tuple(expression.name for expression in self.subject_expressions)

    @property
    def outer_columns(self) -> tuple[str, ...]:
        """The columns that identify a cluster of subjects; none with one level."""
        return self.subject_columns[: self.n_outer]

    @property
    def level_names(self) -> tuple[str, ...]:
        """Those of the outer and the inner level, if there are two."""
        levels = self.outer_columns, self.subject_columns[self.n_outer :]
        return tuple(map(":".join, levels)) if self.n_outer else ()

    @property
    def factors(self) -> tuple[Expression, ...]:
        """The distinct variables in the covariate terms."""
        return tuple(dict.fromkeys(factor for term in self.covariates for factor in term.factors))

    @property
    def membership_factors(self) -> tuple[Expression, ...]:
        """The distinct variables in `membership`."""
        return tuple(dict.fromkeys(factor for term in self.membership for factor in term.factors))

    def with_membership(self, terms: object) -> "ModelFormula":
        """With the covariates of the gateway's `membership`, such as "sex + age"."""
        if not isinstance(terms, str) or "~" in terms or "%|%" in terms:
            raise FormulaError(f"membership must be covariates such as 'sex + age', not {terms!r}.")
        return replace(
            self, membership=parse_formula(f"membership ~ {terms}", scalar=True).covariates
        )

    def with_spread(self, column: object) -> "ModelFormula":
        """With the column that the gateway's `spread` names."""
        if not isinstance(column, str) or not column or "`" in column:
            raise FormulaError(f"spread must be the name of one column, not {column!r}.")
        return replace(self.with_membership(f"C(`{column}`)"), spread=column)

    @property
    def dot(self) -> Dot | None:
        """The ``.`` term."""
        return next((term for term in self.components if isinstance(term, Dot)), None)

    @property
    def predictors(self) -> tuple[Expression, ...]:
        """The variables in the covariates, curves, blocks and Gaussian process."""
        found = list(self.factors)
        for term in self.components:
            if isinstance(term, Curve):
                found += filter(None, (term.value, term.domain))
            elif isinstance(term, Block):
                found += term.members
        return (*found, *self.gp.inputs, self.gp.by) if self.gp else tuple(found)

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """Every variable that the formula names."""
        subject = self.subject_expressions
        return (*self.response_expressions, *self.domain_expressions, *subject, *self.predictors)


def parse_formula(text: str, *, scalar: bool = False, sides: bool = False) -> ModelFormula:
    """Read a model formula, without evaluating any of it.

    Parameters
    ----------
    text : str
        Such as ``"y ~ t %|% id + age"``.
    scalar : bool
        Take the response as scalar even without ``curve()``, ``block()``, ``gp()`` or ``.``, and
        let a formula with no curve leave out ``%|%``.
    sides : bool
        Let curves and blocks stand to the left of ``~``, as canonical correlation needs.

    Returns
    -------
    ModelFormula

    Raises
    ------
    FormulaError
        With the formula reprinted and the fault marked.

    Examples
    --------
    >>> formula = parse_formula("hip %&% knee ~ cycle %|% boy + age")
    >>> formula.responses, formula.domains, formula.subject
    (('hip', 'knee'), ('cycle',), 'boy')
    """
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text such as {FORM!r}, not {type(text).__name__}.")
    _check_size(text)
    try:
        # Reading %in% may warn, which a remembered formula would not do again.
        read = _parse.__wrapped__ if "%in%" in text else _parse
        return read(text, scalar or sides, sides)
    except RecursionError:
        raise FormulaError(f"A formula may be at most {MAX_DEPTH} operations deep.") from None


@lru_cache(maxsize=128)
def _parse(text: str, scalar: bool, sides: bool) -> ModelFormula:
    tree = parse_tree(text)
    if not tree.is_operator("~"):
        raise Place(text, 0, len(text)).error(f"The formula needs a response and a ~: {FORM}.")
    left, right = tree.operands
    opposite = _left_terms(left) if sides else []
    advice = "Join responses with %&%, as in y %&% z ~ t %|% id"
    responses, event = without_event(() if opposite else _joined(left, advice))
    branches = summands(right)
    intercepts = [each for each in branches if each[1].kind == "intercept"]
    groupings, special, others = _separate([each for each in branches if each not in intercepts])
    covariates = covariate_terms(others)
    components, gp = scalar_terms([*opposite, *special], others)
    domains: tuple[Expression, ...] = ()
    parts: tuple[Expression, ...] = ()
    subject, n_outer = None, 0
    if groupings or _needs_grouping(components, scalar, gp is not None):
        grouping = _only_grouping(groupings, Place(text, tree.place.stop, len(text)))
        domains = _domains(grouping.operands[0], len(responses))
        subject, parts, n_outer = _subject(grouping.operands[1])
    if scalar := scalar or bool(special):
        _check_single([left, *(grouping.operands[0] for grouping in groupings)])
    if n_outer and len(domains) > 1:
        raise grouping.operands[1].place.error(
            "Two levels are built for curves over one domain. Join the levels, "
            f"as in %|% {':'.join(part.typed for part in parts)}, and then allow for the outer "
            "one with fit.get_robustcov_results(groups)."
        )
    formula = ModelFormula(
        text,
        responses,
        domains,
        subject,
        covariates,
        components,
        gp,
        scalar,
        len(opposite),
        parts,
        n_outer,
        event,
    )
    _check_roles(formula)
    return _with_intercepts(formula, intercepts)


def _with_intercepts(formula: ModelFormula, branches: list[Summand]) -> ModelFormula:
    """The formula with a random term for each of these branches, after its other covariates."""
    terms: dict[str, Term] = {}
    for added, node in branches:
        group, name = Expression.of_column(node.symbol, node.place), node.symbol
        term = Term((group,), f"(1 | {group.typed})", random=True)
        if not added:
            raise node.place.error(f"{term.name} cannot be subtracted. Leave it out.")
        if formula.is_scalar:
            raise node.place.error(f"{term.name} is not built for a scalar response or curve().")
        inner = formula.subject_columns[formula.n_outer :]
        if (name,) in (inner, formula.outer_columns):
            raise node.place.error(str(for_bar(formula.text)))
        spelt = re.compile(rf"(C|factor|as\.factor)\(`?{re.escape(name)}`?[,)]")
        alone = [each.factors[0] for each in formula.covariates if len(each.factors) == 1]
        if any(each.column == name for each in (*formula.factors, *formula.domain_expressions)) or (
            any(spelt.match(each.typed) for each in alone)
        ):
            raise node.place.error(
                f"{name!r} is already a fixed term of this formula, so it cannot also be random. "
                "Keep one of the two."
            )
        terms[name] = term
    return replace(formula, covariates=(*formula.covariates, *terms.values()))


def _check_size(text: str) -> None:
    if len(text) > MAX_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}."
        )
    depth = 0
    for match in _BRACKET.finditer(text):
        depth = max(depth + bool(match["open"]) - bool(match["close"]), 0)
        if depth > MAX_DEPTH:
            raise Place(text, *match.span()).error(f"Brackets may be at most {MAX_DEPTH} deep.")


def _separate(branches: list[Summand]) -> tuple[list[Node], list[Summand], list[Summand]]:
    """Split the right-hand side into ``%|%`` terms, those of a scalar response, and covariates."""
    groupings, special, others = [], [], []
    for added, node in branches:
        if added and (grouping := _as_grouping(node)):
            groupings.append(grouping)
        elif is_scalar_term(node):
            special.append((added, node))
        else:
            others.append((added, node))
    return groupings, special, others


def _as_grouping(node: Node) -> Node | None:
    """A ``%|%`` term, with any slashes after it moved into its right side."""
    if node.is_operator("/") and (grouping := _as_grouping(node.operands[0])):
        domain, outer = grouping.operands
        return replace(
            grouping, operands=(domain, replace(node, operands=(outer, node.operands[1])))
        )
    return node if node.is_operator(GIVEN) else None


def _left_terms(left: Node) -> list[Summand]:
    """The curves and blocks to the left of ``~``; none if a single scalar stands there."""
    if left.kind != "operator" and not is_scalar_term(left):
        return []
    branches = summands(left)
    for _, node in branches:
        if not (is_scalar_term(node) and node.symbol.lstrip().startswith(("curve", "block"))):
            raise node.place.error(
                "To the left of ~ write one scalar, or curves and blocks joined by +, as in "
                "curve(x) + block(a, b) ~ curve(z) + t %|% id."
            )
    return branches


def _needs_grouping(components: tuple[Component, ...], scalar: bool, process: bool) -> bool:
    kinds = set(map(type, components))
    return Curve in kinds or not (scalar or Block in kinds or (process and not components))


def _check_single(sides: list[Node]) -> None:
    for node in sides:
        if node.is_operator(AND):
            raise node.place.error(
                "%&% cannot be used with a scalar response. Name one response and one domain, and "
                "give a curve its own domain as in y ~ curve(x1) + curve(x2, s) + t %|% id."
            )


def _only_grouping(groupings: list[Node], right_side: Place) -> Node:
    if not groupings:
        raise right_side.error(f"The formula needs %|% to name the time and the subject: {FORM}.")
    chained = [node for node in groupings if node.operands[0].is_operator(GIVEN)]
    if extra := chained or groupings[1:]:
        raise extra[0].place.error(
            f"A formula has one %|%, as in {FORM}. For two domains write y ~ t %&% x %|% id."
        )
    return groupings[0]


def _joined(node: Node, advice: str) -> tuple[Expression, ...]:
    """Return the variables of ``a %&% b %&% c``."""
    found, pending = [], [node]
    while pending:
        node = pending.pop()
        if node.is_operator(AND):
            pending += reversed(node.operands)
        elif node.kind == "operator":
            raise node.place.error(f"This cannot stand here. {advice}; put arithmetic in I().")
        else:
            found.append(to_expression(node))
    return tuple(found)


def _domains(node: Node, n_responses: int) -> tuple[Expression, ...]:
    domains = _joined(node, "Join domains with %&%, as in y ~ t %&% x %|% id")
    if len(domains) > 1 and n_responses > 1:
        raise node.place.error(
            "%&% cannot be on both sides of ~. Write y %&% z ~ t %|% id for two responses, "
            "or y ~ t %&% x %|% id for two domains."
        )
    if len(domains) > 2:
        raise domains[2].place.error("A model has at most two domains: y ~ t %&% x %|% id.")
    return domains


def _subject(node: Node) -> tuple[Expression, tuple[Expression, ...], int]:
    """Return the subject, its columns if there are several, and how many name an outer level."""
    levels = node.operands if node.is_operator("/") else (node,)
    if any(level.is_operator("/") for level in levels):
        raise node.place.error(
            "A model has at most two levels of curves. Join two of them, as in "
            "%|% district:school/child or %|% district/school:child. With the first, "
            "fit.get_robustcov_results(groups) can allow for the district."
        )
    *outer, inner = map(_ids, levels)
    parts = (*outer[0], *inner) if outer else inner
    if len(parts) == 1:
        return parts[0], (), 0
    joined = Expression.of_column(":".join(part.name for part in parts), node.place)
    return joined, parts, len(parts) - len(inner)


def _ids(node: Node) -> tuple[Expression, ...]:
    if node.is_operator(":"):
        return tuple(part for operand in node.operands for part in _ids(operand))
    if node.kind == "operator" or (column := to_expression(node)).column is None:
        raise node.place.error(
            f"The subject must be the name of one column, as in {FORM}, or several joined by "
            "colons, as in t %|% site:id."
        )
    return (column,)


def _check_roles(formula: ModelFormula) -> None:
    """Refuse a variable that has two parts. Only a domain or the subject may be a covariate."""
    for each in (*formula.domain_expressions, *formula.predictors):
        if "cbind" in each.syntax.calls:
            raise each.place.error(
                "To the right of ~, cbind() can only list covariates, as in + cbind(a, log(b))."
            )
    responses = formula.response_expressions
    keys = {response.key for response in responses}
    echoes = [factor for factor in formula.predictors if factor.key in keys]
    curves = [term.value for term in formula.components if isinstance(term, Curve)]
    roles = (*responses, *formula.domain_expressions, *formula.subject_expressions, *curves)
    check_distinct((*roles, *echoes), "already has a part in this formula.")
