"""A frame with every kind of column, and designs made without a fit."""

import json

import numpy as np
import pandas as pd

from mgljax.formulas._design import Design
from mgljax.formulas._formula import Formula

ROWS = 60


def policies(seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "x": rng.integers(64, 320, ROWS) / 64,  # exact in float32
            "z": rng.integers(-200, 200, ROWS) / 128,
            "year": rng.integers(1980, 2000, ROWS),
            "k": rng.permutation(np.arange(ROWS) % 4 + 1),
            "region": rng.permutation(np.resize(["north", "south", "west"], ROWS)),
            "code": rng.permutation(np.resize(["01", "02", "10"], ROWS)),
            "zone": pd.Categorical(rng.permutation(np.resize([1, 2, 3], ROWS)), [3, 1, 2]),
            "size": pd.Categorical(rng.permutation(np.resize([*"SML"], ROWS)), [*"SML"], ordered=True),
            "flag": rng.permutation(np.arange(ROWS) % 2 == 0),
            "cover (€)": rng.integers(0, 64, ROWS) / 64,
            "cover ($)": rng.integers(0, 64, ROWS) / 64 + 5,
        }
    )


NUMBERS = [
    "x",
    "flag",
    "I(~flag)",
    "log(x)",
    "{z * year}",
    "I(year**3)",
    "I(size > 'S')",
    "I(code == '01')",
    "np.where(z > 0, x, 0)",
    "center(`cover (€)`)",
    "scale(`cover ($)`)",
    "center(scale(z) ** 2)",
    "poly(year, 2)",
    "ns(x, df=3)",
    "bs(z, df=4)",
    "cr(x, df=3)",
    "cc(year, df=3)",
]
CATEGORIES = ["region", "code", "zone", "size", "C(k)", "C(flag)", "C(year // 10)", "C(zone, contr.sum)"]


def random_formula(rng, factors=(*NUMBERS, *CATEGORIES)):
    a, b, c, d = rng.choice(factors, 4, replace=False)
    first, second = rng.choice(["+", ":", "*", "/"], 2)
    shape = rng.choice(["{a} {p} {b} + {c}", "({a} + {b}) {p} {c} - 1", "{a} {p} {b} + {c} {q} {d}", "({a} + {b})**2"])
    return shape.format(a=a, b=b, c=c, d=d, p=first, q=second)


def learn(text, frame, **variables):
    """As if called from code that has these variables."""
    formula, matrix, names = eval(
        "_learn(_text, _frame)", {**variables, "_learn": Formula.learn, "_text": text, "_frame": frame}
    )
    return Design(names, formula=formula), matrix


def stored(design):
    return json.loads(json.dumps(design.to_json(), allow_nan=False))


def reloaded(design):
    return Design.from_json(stored(design))


def as_first_version(design):
    document = stored(design)
    document["formula"] = {key: document["formula"][key] for key in ("text", "columns", "state", "levels")}
    return Design.from_json(document)
