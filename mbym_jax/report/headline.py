"""The sentences of a comparison's headline, and the rules behind its verdicts."""

from collections.abc import Iterator, Mapping, Sequence

from mbym_jax.inla.compare import modes, tails
from mbym_jax.inla.compare.agreement import (
    AGREES,
    CLOSE,
    DIFFERS,
    FALSE_ALARM,
    MANY,
    NEGLIGIBLE,
    UNDECIDED,
    Thresholds,
    shape_limits,
)
from mbym_jax.inla.compare.comparison import COMBINATIONS, EFFECTS, FIXED, HYPERPARAMETERS, NOT_COMPARED, RISKS
from mbym_jax.report.pages import number
from mbym_jax.report.sentences import listed

ON_LIMIT = f"{UNDECIDED}, on the limit"
_OF_INLA = {
    AGREES: "agrees with MCMC",
    CLOSE: "is close to MCMC",
    DIFFERS: "differs from MCMC",
    ON_LIMIT: "is on the limit between close to MCMC and differing from it",
}


def _by_verdict(verdicts: Mapping[str, str], groups: Sequence[str]) -> Iterator[tuple[str, list[str]]]:
    """Return each verdict that some of the ``groups`` have, in their order, with those that have it."""
    for verdict in dict.fromkeys(verdicts[group] for group in groups if group in verdicts):
        yield verdict, [group for group in verdicts if group in groups and verdicts[group] == verdict]


def of_verdicts(verdicts: Mapping[str, str], same_posterior: bool) -> list[str]:
    """The risks and the fixed effects come first. A verdict may also be ``ON_LIMIT`` or negligible."""
    differing = [group for group, verdict in verdicts.items() if verdict == DIFFERS]
    if differing and not same_posterior:
        return [f"The two differ in their {listed(differing)}, but they are not fits of one posterior."]
    if set(verdicts.values()) <= {UNDECIDED, NOT_COMPARED}:
        return ["The comparison is undecided."]
    leading, others = [RISKS, FIXED], [EFFECTS, HYPERPARAMETERS, COMBINATIONS]
    blocks = [leading + others] if verdicts[RISKS] == verdicts[FIXED] else [leading, others]
    lines: list[str] = []
    for verdict, groups in (found for block in blocks for found in _by_verdict(verdicts, block)):
        if verdict in _OF_INLA:
            lines.append(f"INLA {_OF_INLA[verdict]} in its {listed(groups)}.")
        elif verdict == NOT_COMPARED:
            lines.append(f"The {listed(groups)} were not compared.")
        elif verdict != NEGLIGIBLE:
            lines.append(f"The {listed(groups)} are undecided.")
    return lines


def of_modes(found: Sequence[modes.Mode]) -> str:
    """Say how many modes there are, and whether INLA covers them."""
    shares = listed([_share(mode.share) for mode in found])
    opening = f"The posterior has {len(found)} modes, with {shares} of the draws"
    reached = [str(mode.number) for mode in found if mode.reached]
    missed = sum(mode.share for mode in found if mode.missed)
    if found[0].reached is None:
        return f"{opening}. Whether INLA covers them was not checked."
    if not missed:
        return f"{opening}, and INLA covers {'both' if len(found) == 2 else 'them all'}."
    if not reached:
        return f"{opening}, and INLA sits in none of them."
    where = "mode" if len(reached) == 1 else "modes"
    return f"{opening}. INLA sits in {where} {listed(reached)}, and misses {_share(missed)} of the probability."


def mode_in_words(mode: modes.Mode) -> str:
    """Say where a mode lies."""
    medians = listed([f"{name} near {number(median, 2)}" for name, median in mode.medians.items()])
    where = f", with {medians}" if medians else ""
    reach = {True: " INLA reaches it.", False: " INLA misses it.", None: ""}[mode.reached]
    return f"Mode {mode.number} has {_share(mode.share)} of the draws{where}.{reach}"


def _share(share: float) -> str:
    if share < 0.005:
        return "under 1%"
    return f"{share:.0%}" if share < 0.995 else "over 99%"


def rules(limits: Thresholds) -> dict[str, str]:
    """State every rule that can give a verdict. Those of single quantities have the names that ``rule`` uses."""
    shape = {name: [f"{limit:.2f}" for limit in pair] for name, pair in shape_limits(limits).items()}
    outer, middle, distance = shape["q975_error"], shape["q50_error"], shape["distance"]
    return {
        "mean": f"A mean agrees within {limits.agree_mean:g} posterior sd, is close within {limits.close_mean:g}, and "
        "differs beyond that.",
        "sd": f"An sd agrees within a factor of {limits.agree_sd:g}, and is close within {limits.close_sd:g}. "
        "Where it rests on a few draws, the width of the 95% interval decides what the sd cannot.",
        "quantile": f"A 95% limit agrees within {outer[0]} sd and is close within {outer[1]}. For the median these "
        f"are {middle[0]} and {middle[1]}.",
        "distance": f"Two distribution functions agree if they are at most {distance[0]} apart, and are close up to "
        f"{distance[1]}.",
        "shape": f"Except in a hyperparameter, a quantile differs if it is off by {limits.close_mean:g} sd more than "
        "INLA's mean and sd explain.",
        "Monte Carlo error": "A gap is past a threshold only if it is so by a few Monte Carlo errors: enough that "
        f"noise changes a verdict at most once in {1 / FALSE_ALARM:.0f}. A gap that near the limit of close is "
        f"undecided, and is on the limit once its effective sample size is {limits.ample_ess:,.0f}.",
        "short chains": "Chains too short to show twice the threshold of agreement give close at best.",
        tails.CENTRE: "A hyperparameter that does not pass is judged again, with its median for the mean and half its "
        f'central 68% range for the sd. If that passes it is close: "{tails.TAIL}" where its tail differs, and '
        f'"{tails.UNSURE_TAIL}" where the draws do not tell.',
        NEGLIGIBLE: "A term, or a part of a BYM, enters no verdict if its root mean square is at most "
        f"{limits.negligible_size**0.5:.2f} posterior sd of the linear predictor, by INLA, by MCMC, and in each mode "
        f"with {modes.MATTERS:.0%} of the draws.",
        "groups": f"A group has the worst verdict of its quantities. Over {MANY} that each agree are only close if "
        "their root mean square gap is past the threshold. Hyperparameters are close at best if INLA misses a mode "
        f"with {modes.MATTERS:.0%} of the draws.",
        "obstacles": "Chains that have not converged leave everything undecided. So do other data, another model, "
        "other priors or a missing partner, for the groups that they concern, unless those differ.",
    }
