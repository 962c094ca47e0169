"""Hold every quantity of an R-INLA fit against the draws."""

import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mbym_jax.errors import InputError, check_choice, first_few
from mbym_jax.inla import reasons
from mbym_jax.inla.agreement import UNDECIDED, Thresholds, group_verdict, label, measure
from mbym_jax.inla.alignment import check_related, effect_positions, match_terms
from mbym_jax.inla.from_r import read_saved_object
from mbym_jax.inla.from_tables import read_folder, read_frames
from mbym_jax.inla.layouts import LAYOUTS, Layout, built_in, choose_layout, is_numbered
from mbym_jax.inla.marginals import Marginal, joint_draws
from mbym_jax.inla.saved_fit import SavedFit
from mbym_jax.results.diagnostics import QUANTILES, ess_of_mean
from mbym_jax.results.layout import labelled, scalars
from mbym_jax.results.result import Result

FIXED, RISKS, HYPERPARAMETERS = GROUPS = ("fixed effects", "risks", "hyperparameters")
NOT_COMPARED = "not compared"
CERTAIN = 0.95


def read_inla(result: Any, name: str | None = None) -> SavedFit:
    """From an R file, a folder of CSV tables, or a mapping of data frames."""
    if isinstance(result, Mapping):
        return read_frames(result)
    if not isinstance(result, str | Path):
        raise InputError(f"the INLA result must be a path or a dict of data frames, not {type(result).__name__}.")
    if Path(result).is_dir():
        return read_folder(Path(result))
    if Path(result).suffix.lower() == ".csv":
        raise InputError(f"{result} is one table. Give the folder that holds all of R-INLA's tables.")
    return read_saved_object(Path(result), name)


class Comparison:
    """The result of holding an R-INLA fit against a fit by MCMC.

    Attributes
    ----------
    table
        One row for each quantity. docs/validation.md explains the columns.
    verdicts
        For "fixed effects", "risks" and "hyperparameters".
    reasons
        What the saved fit shows about why the two may differ.
    notes
        How the two were lined up, where that took a decision.
    conclusions
        The rows whose ``P(risk > 1)`` is on different sides of 0.95 or 0.05.
    criteria
        WAIC and DIC, from each.
    """

    def __init__(
        self, fit: Result, saved: SavedFit, layout: str | None, thresholds: Thresholds, prior: Mapping[str, np.ndarray]
    ) -> None:
        thresholds.check()
        if layout is not None:
            check_choice("layout", layout, LAYOUTS)
        data, config = fit._dataset, fit.run["config"]
        check_related(saved, data)
        self._fit, self._saved, self.thresholds = fit, saved, thresholds
        self.notes: list[str] = []
        self._obstacles: list[str] = []
        self._layout: Layout | None = None
        # For the pictures: our draws of each fixed effect and hyperparameter, and INLA's marginal.
        self._marginals: dict[str, tuple[np.ndarray, Marginal]] = {}
        self._inla_points: dict[str, np.ndarray] = {}

        terms = match_terms(data.terms, [] if saved.fixed is None else list(saved.fixed.index))
        parts = self._fixed_effects(terms) + ([] if layout == "none" else self._hyperparameters(layout))
        parts += self._risks() + self._effect(terms)
        table = pd.concat(parts, ignore_index=True)
        first = ["group", "kind", "quantity", "area", "outcome"]
        self.table = table.reindex(columns=first + [name for name in table if name not in first])
        for _, own in self.table.groupby("group"):
            self.table.loc[own.index, "verdict"] = label(own, thresholds) if fit.converged else UNDECIDED

        free = [name for name, row in fit._summary.iterrows() if row["sd"] > 0]
        expected = {
            FIXED: any(name.startswith("beta[") for name in free),
            HYPERPARAMETERS: layout != "none" and any(not name.startswith("beta[") for name in free),
        }
        self.verdicts = {}
        for group in GROUPS:
            own = self.table[self.table["group"] == group]
            absent = UNDECIDED if expected.get(group) else NOT_COMPARED
            self.verdicts[group] = group_verdict(own, thresholds) if len(own) else absent
        ours = fit.criteria().totals() if saved.criteria else {}
        self.criteria = pd.DataFrame({"mcmc": {key: ours[key] for key in saved.criteria}, "inla": saved.criteria})

        draws = {name: values for name, (values, _) in self._marginals.items()}
        self.reasons = [
            *reasons.about_data(saved, data, terms),
            *reasons.about_model(
                saved, config["model"], self._layout and self._layout.package, len(data.graph.component_sizes) == 1
            ),
            *self._obstacles,
            *reasons.about_priors(saved, data, config["priors"], terms),
            *reasons.repeated_priors(self._inla_points, prior, draws),
            *(f"INLA warned: {text}" for text in saved.setup.get("warnings", [])),
        ]
        if not fit.converged:
            self.reasons.insert(
                0, "The chains have not converged, so nothing is decided. " + fit.convergence.problems[0]
            )
        elif (self.table["verdict"][self.table["group"].isin(GROUPS)] == UNDECIDED).any():
            self.reasons.append(
                "Some differences are within Monte Carlo error of a threshold. Extend the fit to decide."
            )

    @property
    def passed(self) -> bool:
        """Whether no verdict is "differs" or "undecided"."""
        return all(verdict in ("agrees", "close", NOT_COMPARED) for verdict in self.verdicts.values())

    def _parameters(
        self, group: str, kind: str, found: dict[str, tuple[np.ndarray, pd.Series, Marginal]]
    ) -> list[pd.DataFrame]:
        """``found`` has our draws, and INLA's summary and marginal. What the fit holds fixed is left out."""
        found = {name: entry for name, entry in found.items() if np.ptp(entry[0]) > 1e-12 * abs(entry[0]).max()}
        if not found:
            return []
        draws, summaries, marginals = zip(*found.values(), strict=True)
        self._marginals |= dict(zip(found, zip(draws, marginals, strict=True), strict=True))
        return [
            measure(np.stack(draws), pd.DataFrame(summaries), marginals).assign(
                group=group, kind=kind, quantity=list(found)
            )
        ]

    def _fixed_effects(self, terms: Mapping[str, str]) -> list[pd.DataFrame]:
        saved, found = self._saved, {}
        if saved.fixed is None:
            return []
        for term, name in terms.items():
            summary = saved.fixed.loc[name]
            draws = self._fit._posterior["beta"].sel(term=term).values
            found[f"beta[{term}]"] = draws, summary, Marginal.of(summary, saved.fixed_marginals.get(name))
        return self._parameters(FIXED, "fixed effect", found)

    def _hyperparameters(self, asked: str | None) -> list[pd.DataFrame]:
        saved, fit = self._saved, self._fit
        if saved.theta is None:
            return []
        names = list(saved.theta.index)
        marginals = [Marginal.of(row, saved.theta_marginals.get(str(name))) for name, row in saved.theta.iterrows()]
        covariance = saved.theta_covariance
        joint = (
            covariance is not None and covariance.shape == (len(names),) * 2 and bool(covariance.diagonal().min() > 0)
        )
        theta = joint_draws(marginals, covariance if joint else None)

        values, strangers = {}, []
        for at, name in enumerate(names):
            if (known := built_in(name)) and known[0] not in values:
                values[known[0]] = known[1](theta[:, at])
            elif not is_numbered(name):
                strangers.append(name)
        if numbered := [at for at, name in enumerate(names) if is_numbered(name)]:
            self._layout = choose_layout(fit._posterior, fit.run["config"], len(numbered), asked)
            if self._layout is None:
                strangers += [names[at] for at in numbered]
            else:
                self.notes.append(f"INLA's hyperparameters were read in the layout {self._layout}.")
                values |= self._layout.values(theta[:, numbered], self._share_range(), joint)
                if not joint and self._layout.matrix in ("cholesky", "loadings"):
                    self.notes.append("Without joint_hyper, INLA's sds and correlations cannot be worked out.")

        posterior = fit._posterior.drop_vars("effect")
        if "cholesky" in values:
            posterior["cholesky"] = posterior["covariance"].copy(
                data=np.linalg.cholesky(posterior["covariance"].values)
            )
        variables = {}
        for name, points in values.items():
            if name in posterior and points[0].size == posterior[name][0, 0].size:
                variables[name] = posterior[name].dims[2:], points.reshape(1, -1, *posterior[name].shape[2:])
            else:
                strangers.append(name)
        if strangers:
            self._obstacles.append(f"Another model: the fit has nothing to set against INLA's {first_few(strangers)}.")

        ours, found, exact = dict(scalars(posterior)), {}, all(marginal.exact for marginal in marginals)
        for name, points in scalars(labelled(fit._dataset, variables)):  # type: ignore[arg-type]
            self._inla_points[name] = points = np.sort(points[0])
            quantiles = dict(zip(QUANTILES, np.quantile(points, list(QUANTILES.values())), strict=True))
            summary = pd.Series({"mean": points.mean(), "sd": points.std(), **quantiles})
            found[name] = ours[name], summary, Marginal(points, (np.arange(len(points)) + 0.5) / len(points), exact)
        return self._parameters(HYPERPARAMETERS, "hyperparameter", found)

    def _share_range(self) -> tuple[float, float]:
        """INLAMSM stretches its logit over alpha's range, which the saved fit does not show. The fit's is taken."""
        bounds = re.fullmatch(
            r"uniform\((.+),(.+)\)", str(self._fit.run["config"]["priors"].get("alpha")).replace(" ", "")
        )
        if bounds is None or self._layout is None or self._layout.package != "inlamsm":
            return 0.0, 1.0
        self.notes.append(f"INLA's alpha was taken to range from {bounds[1]} to {bounds[2]}, as the fit's does.")
        return float(bounds[1]), float(bounds[2])

    def _by_area(
        self,
        kind: str,
        items: np.ndarray,
        cells: np.ndarray,
        draws: Callable[[np.ndarray], np.ndarray],
        summary: pd.DataFrame,
        densities: Sequence[np.ndarray] = (),
    ) -> pd.DataFrame:
        """``summary`` and any ``densities`` are indexed by item, and ``cells`` holds each item's cell."""

        def block(chosen: np.ndarray) -> pd.DataFrame:
            marginals = [Marginal.of(summary.iloc[at], densities[at]) for at in chosen] if densities else []
            return measure(draws(chosen), summary.iloc[chosen], marginals)

        data = self._fit._dataset
        area, outcome = (
            np.array(data.graph.ids)[cells[items] % data.graph.n],
            np.array(data.outcomes)[cells[items] // data.graph.n],
        )
        names = [f"{kind}[{one}, {other}]" for one, other in zip(area, outcome, strict=True)]
        table = pd.concat(self._fit._in_blocks(block, items), ignore_index=True)
        return table.assign(
            group="effect" if kind == "effect" else RISKS, kind=kind, quantity=names, area=area, outcome=outcome
        )

    def _offset(self) -> np.ndarray:
        """What INLA's linear predictor holds beyond ``X beta + Z``."""
        fit, saved, data = self._fit, self._saved, self._fit._dataset
        offset = saved.setup.get("offset", np.zeros(0))
        if offset.shape != data.area.shape:
            offset = np.zeros(len(data.area))
            if saved.predictor is not None and fit._family.exposure == "expected":
                gap = saved.predictor["mean"].to_numpy() - np.log(fit._areas["q50"].to_numpy()[data.cell])
                log_expected = np.log(np.where(data.exposure > 0, data.exposure, 1))
                offset = log_expected if np.median(abs(gap - log_expected)) < 0.2 * np.median(abs(gap)) else offset
        if offset.any():
            self.notes.append("INLA's linear predictor holds an offset, which was taken out.")
        return offset

    def _risks(self) -> list[pd.DataFrame]:
        fit, saved, data = self._fit, self._saved, self._fit._dataset
        rows, offset, tables = np.arange(len(data.area)), self._offset(), []
        locations = ["mean", *QUANTILES]
        self.conclusions = pd.DataFrame(columns=["area", "outcome", "mcmc", "inla", "mcse", "beyond_noise"])
        if saved.predictor is not None:
            predictor = saved.predictor.assign(**{name: saved.predictor[name] - offset for name in locations})
            densities = saved.predictor_marginals if len(saved.predictor_marginals) == len(rows) else []
            densities = [density - [shift, 0] for density, shift in zip(densities, offset, strict=False)]
            tables.append(self._by_area("predictor", rows, data.cell, fit._row_predictor, predictor, densities))
            self.conclusions = self._changed_conclusions(predictor, densities)
        if saved.fitted is not None and (fit._family.exposure == "expected" or not offset.any()):
            fitted = saved.fitted[[*locations, "sd"]].mul(np.exp(-offset), axis=0)
            if saved.predictor is not None and fit._family.exposure != "none":
                # Unless control.predictor names a link, INLA leaves rows without a response on the predictor's scale.
                unlinked = np.isclose(saved.fitted["mean"], saved.predictor["mean"], atol=1e-3) & np.isnan(data.lower)
                rows = rows[~unlinked]
            tables.append(
                self._by_area("risk", rows, data.cell, lambda at: fit._family.mean(fit._row_predictor(at)), fitted)
            )
        return tables

    def _changed_conclusions(self, predictor: pd.DataFrame, densities: Sequence[np.ndarray]) -> pd.DataFrame:
        fit, data = self._fit, self._fit._dataset
        cut = fit._family.link(fit._reference)[data.outcome]

        def block(rows: np.ndarray) -> pd.DataFrame:
            above = (fit._row_predictor(rows) > cut[rows, None, None]) * 1.0
            with np.errstate(invalid="ignore"):
                error = np.nan_to_num(above.std(axis=(1, 2)) / np.sqrt(ess_of_mean(above)))
            marginals = (Marginal.of(predictor.iloc[at], densities[at] if densities else None) for at in rows)
            theirs = [1 - own.probability_below(cut[at]) for at, own in zip(rows, marginals, strict=True)]
            return pd.DataFrame({"mcmc": above.mean(axis=(1, 2)), "inla": theirs, "mcse": error})

        table = pd.concat(fit._in_blocks(block, np.arange(len(data.area))), ignore_index=True)
        table.insert(0, "area", np.array(data.graph.ids)[data.area])
        table.insert(1, "outcome", np.array(data.outcomes)[data.outcome])
        ours, theirs = (np.digitize(table[side], [1 - CERTAIN, CERTAIN]) for side in ("mcmc", "inla"))
        gap = abs(table["mcmc"] - table["inla"])
        table["beyond_noise"] = gap > 3 * table["mcse"]
        return table.loc[gap[ours != theirs].sort_values(ascending=False).index].reset_index(drop=True)

    def _effect(self, terms: dict[str, str]) -> list[pd.DataFrame]:
        saved, data = self._saved, self._fit._dataset
        positions, why_not = effect_positions(saved, data, terms)
        if positions is None:
            self._obstacles += [why_not] * bool(why_not)
            return []
        ((name, table),) = saved.effects.items()
        marginals = saved.effect_marginals.get(name, [])
        densities = [marginals[at] for at in positions] if len(marginals) == len(table) else []
        cells = np.arange(len(positions))
        return [self._by_area("effect", cells, cells, self._fit._effect, table.iloc[positions], densities)]
