"""What to write in place of the terms of other packages."""

import re

_NAME = r"(?:`[^`]+`|[\w.]+)"
_GROUP = rf"\s*({_NAME}(?:\s*[:/]\s*{_NAME})*)"

FOREIGN_CALLS = {
    **{
        name: (
            f"There is no {name}(). For a surface, cross two splines, as in ns(age, 3) * ns(t, 3). "
            "In a curve model, s(t, by=age) lets the slope of age vary along the domain t, and "
            "y ~ t %&% age %|% id adds curves over two domains."
        )
        for name in ("te", "ti", "t2")
    },
    **{
        name: (
            f"{name}() is only for the covariates of a curve model, and takes one variable, as in "
            f"+ {name}(log(z)), + arm:{name}(z) or + s(t, by={name}(z)). No other function can "
            "stand round it."
        )
        for name in ("within", "between")
    },
    "offset": (
        "offset() is only for the right of a curve model. Subtract it from a continuous scalar "
        "response, as in I(y - log(days)) ~ ..., or add it as a covariate, as in + log(days)."
    ),
    "lag": (
        "lag() is only for the models of scalars alone that have gp() or ar1(), and no driver= of "
        "another kind. Elsewhere, compute the column first."
    ),
    "ar1": "ar1() is only for pfda(), on scalars alone: y ~ z + ar1(week, by=patient).",
    "censored": "censored() is only for the response of a curve model.",
    "s": (
        "s() is only for the covariates of a curve model. With a scalar response, write a spline "
        "of fixed size, as in ns(age, 3)."
    ),
}


def for_bar(text: str) -> str | None:
    """The advice for a random effect such as ``(1 | id)``, if the formula has one."""
    groups = re.findall(rf"(?<!%)\|{_GROUP}\s*\)", text)
    if not groups:
        return None
    given = re.findall(rf"%\|%{_GROUP}", text)
    names = [name for group in groups + given for name in re.findall(_NAME, group)]
    names = list(dict.fromkeys(names))
    times = re.findall(rf"({_NAME})\s*%[|&]%", text)
    slopes = [
        name
        for terms in re.findall(r"\(([^()|]*)(?<!%)\|", text)
        for name in re.findall(_NAME, terms)
        if not name.isdigit() and name not in times
    ]
    if len(names) == 1 and slopes and given:
        return (
            f"Write + {slopes[0]} in place of the term with |. Standard errors allow for an effect "
            f"that differs between subjects. If each value of {slopes[0]} has a run of visits, "
            f"%|% {names[0]}/{slopes[0]} also gives each run a curve."
        )
    if len(names) == 1:
        return (
            "Each subject's curve takes the place of random effects. Leave out the term with |, "
            f"and name the time and the subject once, as in y ~ t %|% {names[0]}."
        ) + ("" if given else f" If that is a group of subjects: {_for_levels([*names, 'child'])}")
    nested = [re.findall(_NAME, group) for group in groups if re.search("[:/]", group)]
    if given and nested and not slopes and names[-1] not in nested[0]:
        return (
            "In (1 | group), the group is one column. Make a column with a label for each "
            f"combination of {' and '.join(nested[0])}, and give each level of nesting its own "
            "term, as in (1 | centre) + (1 | ward)."
        )
    kept = (
        f" Keep + {slopes[0]}: standard errors allow for an effect that differs." if slopes else ""
    )
    plain = " Of the terms with |, only (1 | group) is built, with one column as each group."
    return _for_levels(names) + (kept + plain) * bool(given)


def _for_levels(names: list[str]) -> str:
    """The advice for nested groups, the outermost first."""
    return (
        "Leave out the term with |, and name both levels of curves, as in y ~ t %|% "
        f"{':'.join(names[:-1])}/{names[-1]}."
    )
