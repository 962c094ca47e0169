"""R-INLA's classic mode, which adds a little noise to each row's linear predictor."""

import numpy as np
import pandas as pd

from mbym_jax.data.files.r_objects import RValue
from mbym_jax.inla.read.r_terms import hyperparameters, part, text_of
from mbym_jax.inla.translate.source.rows import InlaRows
from mbym_jax.inla.translate.source.scope import unsupported
from mbym_jax.inla.translate.translation import NOISE

USUAL_LOG_PRECISION = float(np.log(1e6))
# Noise that is under this share of every row's posterior sd widens none by over 0.5%, and is left out.
NEGLIGIBLE_NOISE = 0.1


def is_classic(fit: RValue) -> bool:
    """Tell whether R-INLA ran in classic mode, which was its only one before it had ``inla.mode``."""
    mode = text_of(fit[".args"]["inla.mode"])
    return mode == "classic" if mode else bool(fit["all.hyper"]["predictor"])


@part("all.hyper$predictor")
def predictor_noise(fit: RValue) -> float:
    """Return the sd of the noise. Other modes have none, and one that was asked for some is refused."""
    hyper = hyperparameters(fit["all.hyper"]["predictor"]) or hyperparameters(fit[".args"]["control.predictor"])
    log_precision, classic = hyper[0].fixed_at if hyper else USUAL_LOG_PRECISION, is_classic(fit)
    if log_precision is None or (log_precision < 10 and not classic):
        raise unsupported("noise on the linear predictor, by control.predictor")
    return float(f"{np.exp(-log_precision / 2):.12g}") if classic else 0.0


def add_noise(rows: InlaRows, sd: float, predictor: pd.DataFrame) -> list[str]:
    """Make the noise part of the model if it shows. Returns a sentence if it is left out."""
    if not sd:
        return []
    if sd <= NEGLIGIBLE_NOISE * predictor["sd"].min():
        return [f"Classic mode's noise on the linear predictor, with the sd {sd:.3g}, is too small to matter."]
    rows.noise = sd
    rows.cautions.append(
        f"R-INLA's classic mode adds noise with the sd {sd:.3g} to each row's linear predictor. These data are "
        f'precise enough to show it, so this fit has it too, as the term {NOISE}. inla.mode = "compact" has none.'
    )
    return []


def reach_of_noise(rows: InlaRows, sd: float, predictor: pd.DataFrame) -> np.ndarray:
    """Return a bound on each row's posterior mean of the noise, which is ``sd^2`` times its score."""
    scores = rows.scores(rows.fitted(predictor["mean"].to_numpy())) if sd else None
    return np.full(len(rows.response), 5 * sd) + (0 if scores is None else sd**2 * abs(scores))
