"""What a comparison with R-INLA comes to, in sentences for a paper, and what to change in R-INLA."""

from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from mbym_jax._version import __version__
from mbym_jax.errors import counted
from mbym_jax.inla.compare import tails
from mbym_jax.inla.compare.agreement import (
    AGREES,
    CLOSE,
    DIFFERS,
    NEGLIGIBLE,
    UNDECIDED,
    Thresholds,
    group_verdict,
    on_limit,
)
from mbym_jax.inla.compare.comparison import COMBINATIONS, EFFECTS, FIXED, HYPERPARAMETERS, RISKS
from mbym_jax.inla.compare.negligible import Negligible
from mbym_jax.inla.compare.ordinates import LOG_CPO_GAP, PIT_GAP
from mbym_jax.inla.read.marginals import InlaMarginal
from mbym_jax.report.pages import number
from mbym_jax.results.diagnostics import QUANTILES
from mbym_jax.results.result import Result

NAMED = 4
# With ample draws, the error of an sd is this share of it only if the tails are far heavier than a normal's.
ROUGH_SD = 0.025
FILES = {FIXED: "summary.csv", HYPERPARAMETERS: "summary.csv", RISKS: "fitted.csv", EFFECTS: "effects.csv"}
FILES[COMBINATIONS] = "validation.csv"


def log_ratio(rows: pd.DataFrame) -> pd.Series:
    """Return the size of the gap in each sd."""
    return abs(np.log(rows["sd_ratio"].clip(1e-300)))


def furthest(rows: pd.DataFrame, limits: Thresholds, count: int) -> pd.DataFrame:
    """Return the rows that are furthest off, in the mean or in the sd. Those that do not pass come first."""
    size = np.maximum(abs(rows["mean_difference"]) / limits.close_mean, log_ratio(rows) / np.log(limits.close_sd))
    return rows.loc[(size + 1e6 * rows["verdict"].isin([DIFFERS, UNDECIDED])).nlargest(count).index]


def listed(words: list[str]) -> str:
    """Join words as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def method(fit: Result, known_same: bool) -> str:
    """Say how the check was made. The model, data and priors are called the same only if they are known to be."""
    chains, draws, figures = fit.sample_shape.chains, fit.length, fit.convergence.figures
    r_hat = np.nanmax([value for name, value in figures.items() if name.endswith("r_hat")])
    ess = np.nanmin([value for name, value in figures.items() if "_ess_" in name])
    basis = " on the same model, data and priors" if known_same else ""
    return (
        f"R-INLA's approximation was checked against MCMC{basis} (mbym_jax {__version__}, {counted(chains, 'chain')} "
        f"of {draws:,} draws, R-hat at most {r_hat:.3f}, effective sample sizes of at least {ess:,.0f})."
    )


def _extent(rows: pd.DataFrame) -> str:
    gap, outer = abs(rows["mean_difference"]).max(), abs(rows[["q025_error", "q975_error"]]).max().max()
    ratios = " to ".join(dict.fromkeys(f"{ratio:.2f}" for ratio in (rows["sd_ratio"].min(), rows["sd_ratio"].max())))
    means, sds = ("the mean is", "the sd is") if len(rows) == 1 else ("means are", "sds are")
    limits = f" and 95% limits within {outer:.2f}" if np.isfinite(outer) else ""
    return f"{means} within {gap:.2f} posterior sd{limits}, and {sds} {ratios} times MCMC's"


def allowance(rows: pd.DataFrame, limits: Thresholds) -> str:
    """Say why some of these rows agree although a gap is above its threshold, if any does."""
    rows, examples = rows[rows["verdict"] == AGREES], []
    if len(beyond := rows[abs(rows["mean_difference"]) > limits.agree_mean]):
        row = beyond.iloc[abs(beyond["mean_difference"]).argmax()]
        examples.append(
            f"the mean of {row['quantity']} is {abs(row['mean_difference']):.2f} sd off, with an error of "
            f"{row['mean_difference_mcse']:.2f} and a threshold of {limits.agree_mean:g}"
        )
    if len(beyond := rows[log_ratio(rows) > np.log(limits.agree_sd)]):
        row = beyond.iloc[log_ratio(beyond).argmax()]
        threshold = limits.agree_sd ** np.sign(row["sd_ratio"] - 1)
        examples.append(
            f"the sd of {row['quantity']} is {row['sd_ratio']:.2f} times MCMC's, with an error of "
            f"{row['sd_ratio_mcse']:.2f} and a threshold of {threshold:.3g}"
        )
    rule = "A gap above its threshold still agrees if the excess is within a few Monte Carlo errors"
    return f"{rule}: {'; '.join(examples)}." if examples else ""


def _both(row: pd.Series) -> str:
    def estimate(side: str) -> str:
        return f"{number(row[f'{side}_mean'])} (sd {number(row[f'{side}_sd'], 2)})"

    return f"{row['quantity']} is {estimate('inla')} by INLA and {estimate('mcmc')} by MCMC"


def _side_by_side(row: pd.Series) -> str:
    gap = f"{abs(row['mean_difference']):.2f} posterior sd {'higher' if row['mean_difference'] > 0 else 'lower'}"
    outer = max(abs(row["q025_error"]), abs(row["q975_error"]))
    limits = f", and a 95% limit {outer:.2f} sd off" if np.isfinite(outer) else ""
    # A marginal of the wrong shape can differ though its mean and its sd are near.
    shape = f" (the two distribution functions are up to {row['distance']:.2f} apart)" if row["distance"] >= 0.1 else ""
    if row.get("rule") == tails.CENTRE:
        shape += (
            f", while its median is {abs(row['central_difference']):.2f} half-widths of the central 68% off, and that "
            f"range is {row['central_ratio']:.2f} times MCMC's"
        )
    return f"{_both(row)}, with INLA's mean {gap}{limits}{shape}"


def _sentence(what: str, rows: pd.DataFrame, verdict: str, limits: Thresholds, named: int) -> str:
    if verdict == AGREES:
        return f"{what} agree with MCMC: {_extent(rows)}. {allowance(rows, limits)}".rstrip()
    if verdict == CLOSE:
        return f"{what} are close to MCMC: {_extent(rows)}."
    judged = rows[rows["verdict"] == verdict]
    worst = "; ".join(_side_by_side(row) for _, row in furthest(judged, limits, named).iterrows())
    lead = "The furthest off: " if len(judged) > named else ""
    if verdict == DIFFERS:
        unsure = int((rows["verdict"] == UNDECIDED).sum())
        more = f", and are undecided in {unsure:,}" if unsure else ""
        return f"{what} differ from MCMC in {len(judged):,} of {len(rows):,}{more}. {lead}{worst}."
    if on_limit(rows, limits):
        remark = ""
        if (judged["sd_ratio_mcse"] > ROUGH_SD * judged["sd_ratio"]).any():
            remark = " The tails are so heavy that an sd rests on a few draws, and the 95% limits say more."
        count = f"{len(judged):,} of {len(rows):,}"
        return f"{what} are on the limit between close and differing in {count}. {lead}{worst}.{remark}"
    return (
        f"{what} are undecided: in {len(judged):,} of {len(rows):,}, the gap is within Monte Carlo error of the limit "
        f"between close and differing. {lead}{worst}."
    )


def far_tail(row: pd.Series, draws: np.ndarray, marginal: InlaMarginal) -> str:
    """Describe a hyperparameter that passes by its central part alone."""
    levels = list(QUANTILES.values())
    ours, theirs = (
        "{1} ({0} to {2})".format(*map(number, quantiles))
        for quantiles in (np.quantile(draws, levels), np.interp(levels, marginal.cdf, marginal.x))
    )
    tail = "its far tail differs" if row["rule"] == tails.TAIL else "its far tail may differ"
    return (
        f"The central 68% of {row['quantity']} is close to MCMC's, but {tail}: the median and 95% interval are "
        f"{theirs} by INLA and {ours} by MCMC, and INLA's sd is {row['sd_ratio']:.2f} times MCMC's."
    )


def negligible(term: Negligible, rows: pd.DataFrame) -> str:
    """Say why a term enters no verdict, with both estimates of its hyperparameters, so that no gap is hidden."""
    size = (
        f"No verdict rests on {term.name}, which is negligible: its root mean square is {term.inla:.2f} posterior sd "
        f"of the linear predictor by INLA, and {term.mcmc:.2f} by MCMC."
    )
    hyperparameters = rows[rows["group"] == HYPERPARAMETERS].head(NAMED)
    return " ".join([size, *(f"{_both(row)}." for _, row in hyperparameters.iterrows())])


def _parts(table: pd.DataFrame, group: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """Split a group into what people report together. Rows that have sentences of their own are left out."""
    whole = table[table["group"] == group]
    rows = whole[(whole["verdict"] != NEGLIGIBLE) & ~has_far_tail(whole)]
    if group == RISKS:
        for kind, part in rows.groupby("kind"):
            yield "The fitted values" if kind == "risk" else "The linear predictors", part
    elif group == EFFECTS and not (rows["kind"] == "effect").any():
        for term, part in rows.groupby("term", sort=False):
            yield f"The levels of f({term})", part
    elif len(rows):
        yield f"The {group}" if len(rows) == len(whole) else f"The other {group}", rows


def has_far_tail(rows: pd.DataFrame) -> pd.Series:
    """Mark the rows that pass by their central part alone."""
    return rows.get("rule", pd.Series("", rows.index)).isin([tails.TAIL, tails.UNSURE_TAIL])


def findings(
    table: pd.DataFrame, groups: Iterable[str], limits: Thresholds, close_at_best: bool = False
) -> Iterator[tuple[str, str]]:
    """Return a verdict and its sentence for each part of these ``groups``, which have no obstacle."""
    for group in groups:
        for what, rows in _parts(table, group):
            verdict, few = group_verdict(rows, limits), group in (FIXED, HYPERPARAMETERS)
            if verdict == AGREES and close_at_best:
                verdict = CLOSE
            yield verdict, _sentence(what, rows, verdict, limits, NAMED if few else 1)
            passing = rows[rows["verdict"].isin([AGREES, CLOSE])]
            if few and verdict in (DIFFERS, UNDECIDED) and len(passing):
                names = list(passing["quantity"])
                names = names if len(names) <= 2 * NAMED else [*names[:NAMED], f"{len(names) - NAMED} more"]
                yield (
                    group_verdict(passing, limits),
                    f"Among the {group}, {listed(names)} can be used: {_extent(passing)}.",
                )


def of_ordinates(table: pd.DataFrame) -> list[str]:
    """Say what the table of CPO and PIT shows."""
    if table.empty:
        return []
    totals, differs = table[["log_cpo_mcmc", "log_cpo_inla"]].sum(), table[table["differs"]]
    lines = [
        f"Sum of log CPO: {totals['log_cpo_mcmc']:.1f} by MCMC, {totals['log_cpo_inla']:.1f} by INLA.",
        f"In {len(differs):,} of {counted(len(table), 'row')}, log CPO is more than {LOG_CPO_GAP} apart or PIT more "
        f"than {PIT_GAP}.",
    ]
    if differs["failure"].notna().any():
        lines.append(f"INLA flagged {int((differs['failure'] > 0).sum()):,} of those as failures.")
    if unreliable := int((~table["reliable"]).sum()):
        lines.append(f"MCMC's own estimate is unreliable in {counted(unreliable, 'row')}, which that count leaves out.")
    return lines


def advice(verdicts: Mapping[str, str], near: Collection[str]) -> list[str]:
    """Say what to try in R-INLA. Groups that are ``near`` to differing get the same advice as those that do.

    None of it has been run on the user's model, and the last line says so.
    """
    differing = [group for group, verdict in verdicts.items() if verdict == DIFFERS or group in near]
    if not differing:
        return []
    files = listed(list(dict.fromkeys(FILES[group] for group in differing)))
    lines = [f"Report the MCMC estimates of the {listed(differing)}, which are in {files}."]
    if HYPERPARAMETERS in differing:
        lines.append(
            "For the hyperparameters, run fit <- inla.rerun(fit), in case the search for the mode stopped early. Then "
            'integrate on a grid, with control.inla = list(int.strategy = "grid").'
        )
    if differing != [HYPERPARAMETERS]:
        lines.append(
            "For fixed effects, random effects and risks, try the full Laplace approximation: "
            'inla.mode = "classic" with control.inla = list(strategy = "laplace").'
        )
        if HYPERPARAMETERS in differing:
            lines[-1] += " Mend the hyperparameters first, since the rest is averaged over them."
    return [*lines, "These changes have not been tried on this model. Save the new fit, and validate it too."]
