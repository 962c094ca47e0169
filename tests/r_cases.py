"""Made-up fits whose f() is one of the rgeneric models that R makes from the code of a test."""

from pathlib import Path

import numpy as np
from made_up_inla import AREA, AREAS, NORMAL, F, MadeUp, to_r
from r_models import in_r

from mbym_jax.data.files.r_objects import RValue, read_r_objects
from mbym_jax.inla.translate import translate_object

# The map of the made-up fits, in R.
PREAMBLE = """
W <- sparseMatrix(c(1, 1, 2, 2, 3, 4, 5), c(2, 3, 3, 4, 5, 5, 6), x = 1, symmetric = TRUE)
L <- Diagonal(x = rowSums(W)) - W
leroux <- local({
  L <- L
  function(theta) exp(theta[1]) * (plogis(theta[2]) * L + plogis(-theta[2]) * Diagonal(6))
})
"""


def made_in_r(folder, **models):
    """Returns the value of each expression, by its name."""
    listed = ",\n".join(f"{name} = local({{{code}}})" for name, code in models.items())
    in_r(f"{PREAMBLE}\nsaveRDS(list({listed}), given[1])", folder / "models.rds")
    return dict(read_r_objects(folder / "models.rds")[""].items())


def fit_with(model, arguments="", data=None, **more):
    given = {"node": AREA, "size": AREAS, "hyper": (NORMAL, NORMAL)} | more
    return MadeUp([F(f"f(area, model=own, {arguments})", "RGeneric2", **given)], {"own": model.node} | (data or {}))


def translated(made_up, contents=None, layout=None, graph=None, run_r=True):
    fit = RValue(to_r(contents or made_up.contents()))
    return translate_object(fit, Path("fit.rds"), graph, None, layout, run_r=run_r)


def with_configs(made_up, thetas, precision):
    """The contents of a fit with config = TRUE, which keeps the upper triangle of the prior's precision."""
    contents, (term,) = made_up.contents(), made_up.terms
    rows, nodes = len(AREA), term.size * (1 + term.has_parts)
    contents["misc"]["configs"] = {
        ".preopt": 1,
        "mnpred": rows,
        "contents": {
            "tag": ["Predictor", term.name, "(Intercept)", "x"],
            "start": np.cumsum([1, rows, nodes, 1]),
            "length": np.array([rows, nodes, 1, 1]),
        },
        "config": tuple({"theta": theta, "Qprior": np.pad(np.triu(precision(theta)), (0, 2))} for theta in thetas),
    }
    return contents
