"""The arguments of ``inla()`` that cannot be translated."""

from mbym_jax.data.files.r_objects import RValue
from mbym_jax.inla.read.r_terms import part
from mbym_jax.inla.translate.source.scope import unsupported


@part("list of the arguments of inla() (.args)")
def refuse_controls(fit: RValue) -> None:
    """Refuse the arguments of ``inla()`` that change the posterior in ways that no model here has."""
    arguments = fit[".args"]
    predictor, expert = arguments["control.predictor"], arguments["control.expert"]
    families = [family for _, family in arguments["control.family"].items()]
    given = {
        "cross in control.predictor": predictor["cross"],
        "a variant of its family": any(family["variant"].numbers().any() for family in families),
        "control.mix": any(family["control.mix"]["model"] for family in families),
        "censoring, by beta.censor.value": any(family["beta.censor.value"].numbers().any() for family in families),
        "a quantile in control.link": any(family["control.link"]["quantile"] for family in families),
        "lp.scale": arguments["lp.scale"],
        "link.covariates": arguments["link.covariates"],
        "hyperparameters that control.mode fixes": arguments["control.mode"]["fixed"].numbers().any(),
        "a joint prior, by control.expert": expert["jp"],
        "globalconstr in control.expert": expert["globalconstr"]["A"],
        "cpo.manual in control.expert": expert["cpo.manual"].numbers().any(),
        "a prior from an earlier fit, by control.update": arguments["control.update"]["result"],
        "a diagonal in control.inla": arguments["control.inla"]["diagonal"].numbers().any(),
    }
    for what in (what for what, value in given.items() if value):
        raise unsupported(what)
