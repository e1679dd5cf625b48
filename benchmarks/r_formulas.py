"""Record what R makes of generated expressions and terms, for tests/formula/test_against_r.py.

Run ``python benchmarks/r_formulas.py``. It needs Rscript with jsonlite.
"""

import json
import random
import subprocess
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

RECORD = Path(__file__).parents[1] / "tests" / "reference" / "formulas_r.json"
ROWS = 72

# Each column is recorded as two weighted sums, which keeps the file small.
SCRIPT = """
library(splines); paths <- commandArgs(TRUE)
d <- read.csv(paths[1], colClasses=c(code="character"))
d$dose <- factor(d$dose); d$grade <- factor(d$grade, c("low", "mid", "high"))
d$day <- as.Date(d$day); weights <- rbind(sin(1:nrow(d)), cos(sqrt(2) * 1:nrow(d)))
record <- function(text) tryCatch({
  m <- model.matrix(as.formula(paste("~", text)), d)
  if (nrow(m) < nrow(d) || !all(is.finite(m)) || qr(m)$rank < ncol(m)) stop()
  list(columns=t(weights %*% m[, -1, drop=FALSE]), fitted=drop(weights %*% qr.fitted(qr(m), d$y)))
}, error=function(e) NULL)
terms <- readLines(paths[2]); found <- suppressWarnings(lapply(setNames(terms, terms), record))
cat(jsonlite::toJSON(Filter(Negate(is.null), found), digits=I(9)))
"""

LABELS = ("g", "dose", "grade", "factor(n)", "factor(code)")
CALLS = (
    *("bs(x, df=5)", "bs(x, 4, degree=2)", "bs(x, knots=c(2, 3))", "ns(x, 3)", "poly(x, 3)"),
    *("ns(x, knots=c(2, 3))", "poly(x, 2, raw=TRUE)", "poly(x, degree=2, raw=T)", "scale(x)"),
    *("scale(x, center=FALSE)", "scale(x, scale=F)", "scale(x, 2, 3)", "round(x, digits=1)"),
    *("cbind(x, w)", "cbind(x, log(w), n)", "cbind(x, w):g", "s * cbind(x, w)", "log(x, base=3)"),
    *("cut(x, 3)", "cut(age, 4, right=FALSE)", "cut(age, c(0, 40, 60, Inf))", "cut(x, 3) * s"),
    *("cut(n, c(1, 2, 3), include.lowest=TRUE)", "cut(n, 1:3, right=F, include.lowest=T)"),
    *("cut(x, 3, labels=FALSE)", "cut(x, c(-Inf, 2, 3, Inf), c('z', 'y', 'x'))"),
    *("cut(age, seq(10, 90, by=20))", "cut(x, quantile(x), include.lowest=TRUE)"),
    *("as.numeric(cut(x, 4))", "as.numeric(code)", "as.numeric(flag)", "as.integer(x)"),
    *("factor(n, levels=c(3, 1, 2))", "factor(n, levels=c('3', '1', '2'))", "factor(flag)"),
    *("factor(code, levels=c(10, 2, 1))", "factor(n, 1:3, c('c', 'a', 'b'))", "interaction(g, s)"),
    *("relevel(dose, ref='4')", "relevel(grade, 'high')", "relevel(factor(n), ref='2')"),
    *("C(relevel(factor(g), ref='c'))", "factor(relevel(grade, ref='mid'))", "exp(x > 2)"),
    *("C(relevel(factor(g), 'c'), contr.sum)", "relevel(relevel(grade, 'mid'), 'high')"),
    *("ifelse(flag, 'u', 'v')", "ifelse(x > 3, g, 'none')", "I(day > '2020-02-01')"),
    *("I(day %in% c('2020-01-03', '2020-01-09'))", "I(x - median(x))", "I(x / sd(x) - min(w))"),
)
ON_LABELS = (
    *("as.numeric({})", "as.integer({})", "C({}, contr.treatment)", "C({}, contr.treatment(3))"),
    *("C({}, contr.treatment(3, base=2))", "C({}, contr.treatment, base=2)", "C({}, base=3)"),
    *("C({}, contr.sum)", "C({}, contr.sum(3))", "C({}, contr.helmert)", "C({}, contr.poly(3))"),
    *("C({}, contr.helmert(3))", "C({}, contr.SAS)", "C({}, contr.SAS(3))", "relevel({}, ref=2)"),
)
CROSSINGS = ("{}:{}", "{} * {}", "{} / {}", "{1} %in% {0}", "{0} + {1} %in% {0}", "{1} + {0}:{1}")
TRIPLES = ("({} + {}) / {}", "{} / ({} + {})", "({} + {} + {})^2", "{0} * {1} * {2} - {0}:{1}:{2}")
TRUTHS = (
    *("flag", "x > w", "n == 2", "n == '2'", "dose == '4'", "dose != 8", "code == 10", "g == 'b'"),
    *("code == n", "flag == 'TRUE'", "factor(n) == 3", "g != s", "grade == 'mid'", "g < 'b'"),
    *("n %in% c(1, 3)", "n %in% c('1', '3')", "code %in% c(1, 10)", "dose %in% c('2', '8')"),
    *("dose %in% c(4, 8)", "g %in% c('a', 'c')", "g %in% 'a'", "n %in% 2:3", "code %in% c(2, 'u')"),
)


def frame() -> pd.DataFrame:
    """Numbers, text, bools, categoricals and dates, with every cell of their crossings."""
    generator = np.random.default_rng(0)
    data = pd.DataFrame(list(product("abc", "fm", [False, True])) * 6, columns=["g", "s", "flag"])
    for name in ("x", "w", "y"):
        data[name] = generator.uniform(1, 5, ROWS).round(3)
    for name, levels in {"n": [1, 2, 3], "code": ["1", "2", "10"], "dose": [2, 4, 8]}.items():
        data[name] = generator.choice(levels, ROWS)
    grade = pd.Categorical(generator.choice(["low", "mid", "high"], ROWS), ["low", "mid", "high"])
    days = pd.date_range("2020-01-01", periods=ROWS)
    data = data.assign(age=generator.integers(20, 80, ROWS), grade=grade, day=days)
    return data.astype({"dose": "category"})


def number(draw: random.Random, depth: int) -> str:
    """Brackets are rare, so that precedence decides."""
    if not depth:
        return draw.choice(["x", "w", "age", "n", "flag", "2", "7", "1.5"])
    a, b = number(draw, depth - 1), number(draw, draw.randrange(depth))
    forms = [f"{a} {sign} {b}" for sign in ("+", "-", "*", "/", "%%", "%/%", "*", "%%", "%/%")]
    calls = ["abs", "floor", "ceiling", "round", "sign", "sin", "sqrt", "log1p", "tanh"]
    forms += [
        f"({a} * {b})",
        f"-{a}",
        f"{a}^2",
        f"{a} * n %in% c(1, 2)",
        f"{a} - n %in% c(2:3, 5) + 1",
    ]
    forms += [f"{draw.choice(calls)}({a})", f"pmin({a}, {b})", f"({truth(draw, 0)})"]
    return draw.choice([*forms, f"ifelse({truth(draw, 1)}, {a}, x)"])


def truth(draw: random.Random, depth: int) -> str:
    if not depth:
        return draw.choice(TRUTHS)
    a, b = truth(draw, depth - 1), truth(draw, depth - 1)
    return draw.choice([f"{a} & {b}", f"{a} | {b}", f"!{a}", f"!({a} | {b})"])


def terms() -> list[str]:
    draw, variables = random.Random(0), ["x", "g", "s", "flag", "I(w > 3)", "dose", "poly(w, 2)"]
    found = [*CALLS, *(form.format(label) for form in ON_LABELS for label in LABELS)]
    found += [f"I({each})" for each in TRUTHS] + [f"I({truth(draw, 2)})" for _ in range(40)]
    found += [f"I({number(draw, 3)})" for _ in range(200)]
    found += [form.format(*draw.sample(variables, 2)) for form in CROSSINGS for _ in range(14)]
    found += [form.format(*draw.sample(variables[:4], 3)) for form in TRIPLES for _ in range(6)]
    return list(dict.fromkeys([*found, "g + s * x %in% g", "w + x * s %in% w"]))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        script, data, listing = (Path(folder, name) for name in ("run.R", "data.csv", "terms.txt"))
        script.write_text(SCRIPT)
        frame().replace({"flag": {True: "TRUE", False: "FALSE"}}).to_csv(data, index=False)
        listing.write_text("\n".join(terms()) + "\n")
        found = json.loads(subprocess.check_output(["Rscript", script, data, listing]))
    lines = [f"{json.dumps(term)}: {json.dumps(list(v.values()))}" for term, v in found.items()]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
