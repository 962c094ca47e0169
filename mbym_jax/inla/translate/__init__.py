"""From a saved R-INLA fit to the same model here. Nothing in the file is run."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mbym_jax.data.files.r_objects import RValue
from mbym_jax.errors import InputError, check_choice, counted, naming, reading
from mbym_jax.graph import Graph
from mbym_jax.inla.read.finding import find_fit
from mbym_jax.inla.read.from_r import frame_of, saved_fit_of
from mbym_jax.inla.read.r_terms import part
from mbym_jax.inla.read.saved_fit import SavedFit
from mbym_jax.inla.translate import checks, classic, correspondence
from mbym_jax.inla.translate.assembly import Assembly
from mbym_jax.inla.translate.components import Component, read_components
from mbym_jax.inla.translate.graph_checks import check_supplied_graphs
from mbym_jax.inla.translate.multivariate import MODELS, PACKAGES, Multivariate, read_multivariate
from mbym_jax.inla.translate.posterior import NEGLIGIBLE, build, pull_of_diagonal
from mbym_jax.inla.translate.rows import Rows, read_fixed, read_rows, refuse_controls
from mbym_jax.inla.translate.scope import Scope, unsupported
from mbym_jax.inla.translate.structures import plan_of
from mbym_jax.inla.translate.sums import read_summed
from mbym_jax.inla.translate.tables import Extender
from mbym_jax.inla.translate.translation import Translation
from mbym_jax.sampling.devices import on_host


def translate(
    path: str | Path, graph: Any = None, objects: Any = None, layout: str | None = None, name: str | None = None
) -> Translation:
    """The arguments are those of ``mb.translate``."""
    if not isinstance(path, str | Path) or Path(path).is_dir():
        raise InputError("only a fit from saveRDS() or save() holds its model. Give the path of that file.")
    fit, beside = find_fit(Path(path), name)
    return translate_object(fit, Path(path), graph, objects, layout, beside=beside)


def translate_object(
    fit: RValue,
    path: Path,
    graph: Any,
    objects: Any,
    layout: str | None,
    spare: Graph | None = None,
    beside: Mapping[str, RValue] | None = None,
) -> Translation:
    """An object of class "inla", which came from ``path``. ``spare`` is a graph to try if it lacks one.

    ``beside`` holds the other objects of its file.
    """
    if layout is not None:
        check_choice("layout", layout, [*PACKAGES, *MODELS, "none"])
    with reading(path, "an R-INLA fit"), on_host(), np.errstate(all="ignore"):
        with naming(path):
            _refuse_merged(fit)
        saved, scope = saved_fit_of(fit, path), Scope(fit, graph, objects, spare, beside or {})
        with naming(path):
            return _translated(scope, saved, layout)


def _refuse_merged(fit: RValue) -> None:
    """bigDM keeps the log of each part, and the time that merging took."""
    parts = [name for name, _ in fit["logfile"].items() if name.startswith("Submodel")]
    if parts or "Merging" in fit["cpu.used"].attribute("names").strings():
        raise InputError(
            "bigDM merged it from separate fits to parts of the map, so it has no one posterior to sample. Check those "
            'fits, which save.models = TRUE keeps, or one with model = "global".'
        )


def _extend_tables(rows: Rows, components: list[Component], saved: SavedFit) -> Extender:
    """Give each tabulated prior the range that R-INLA's posterior takes."""
    summary, custom = saved.theta, [own for own in components if own.model == "rgeneric"]
    if summary is not None:
        summary = summary.drop([name for name in summary.index if any(_is_numbered(name, own) for own in custom)])
    extender = Extender(summary, saved.theta_marginals)
    rows.parameters = [[own._replace(hyper=extender.extended(own.hyper)) for own in of] for of in rows.parameters]
    for component in (own for own in components if own.model != "rgeneric"):
        component.hyper = [extender.extended(hyper) for hyper in component.hyper]
        if component.group is not None:
            component.group.hyper = [extender.extended(hyper) for hyper in component.group.hyper]
    return extender


def _translated(scope: Scope, saved: SavedFit, layout: str | None) -> Translation:
    refuse_controls(scope.fit)
    if saved.predictor is None:
        raise InputError(
            "it has no summary.linear.predictor, against which a translation is checked. Fit it with "
            "control.predictor = list(compute = TRUE)."
        )
    predictor, count = saved.predictor, len(saved.predictor)
    rows, components = read_rows(scope, count), read_components(scope, saved, count)
    fixed = read_fixed(scope, saved, count)
    idle = [name for name, (column, prior) in fixed.items() if not column.any() and prior != "flat"]
    if idle and saved.fixed is not None:  # as for a level of a factor that no row has
        kept = ~saved.fixed.index.isin(idle)
        mode = None if saved.mode is None else saved.mode._replace(fixed=saved.mode.fixed[kept])
        saved = replace(saved, fixed=saved.fixed[kept], mode=mode)
        fixed = {name: own for name, own in fixed.items() if name not in idle}
    summaries = saved.theta, frame_of(scope.fit["summary.hyperpar"], "summary.hyperpar")
    names, reported = ([] if own is None else list(own.index) for own in summaries)
    multivariate = _multivariate(components, scope, names, layout)
    if multivariate is not None:
        names, reported = (
            [one for one in own if not _is_numbered(one, multivariate.source)] for own in (names, reported)
        )
    extender, plans = _extend_tables(rows, components, saved), []
    for own in (own for own in components if own.model not in ("copy", "rgeneric")):
        own.summed = read_summed(own)
        with part(f"structure of {own}"):
            plans.append(plan_of(own, [copy for copy in components if copy.of == own.name], scope.known_graph))
    scope.check_graph_was_used()

    passed = ["The numbers of rows, effects and hyperparameters are those of the file."]
    passed += checks.check_scales(plans)
    constraints = [(plan.source, checks.constraints_of(plan)) for plan in plans]
    if multivariate is not None and multivariate.source.sums is not None:
        constraints.append((multivariate.source, multivariate.source.sums))
    of_sums, doubts = checks.check_constraints(constraints, classic.is_classic(scope.fit))
    of_graphs, about_graphs = check_supplied_graphs(scope.supplied, plans, multivariate, rows, saved)
    passed, doubts = passed + of_sums, doubts + about_graphs
    noise = classic.predictor_noise(scope.fit)
    passed += classic.add_noise(rows, noise, predictor)

    (assembly, dataset, model), cautions = build(
        lambda: Assembly(rows, fixed, plans, multivariate, scope.given_graph), plans, fixed
    )
    terms = {term.name: term for term in model.terms}
    pairs = [(plan, terms[name]) for plan, name in zip(plans, assembly.names, strict=True)]
    effects = [effect for plan, term in pairs for effect in correspondence.effects_of(plan, term)]
    effects += [] if multivariate is None else [correspondence.multivariate_effect(multivariate)]
    found = correspondence.hyperparameters_of(correspondence.places(rows, dataset, pairs, components), names, reported)
    reach = classic.reach_of_noise(rows, noise, predictor)
    if adds_up := checks.check_predictor(saved, model, dataset, assembly.fixed, effects, reach):
        passed.append(adds_up)
    else:
        doubts.append(
            "The design could not be checked. R-INLA's means do not add up to its linear predictor, as can happen in "
            "classic mode, and the file does not hold the mode (mode$x), which would tell."
        )
    for name in extender.unchecked:
        doubts.append(f'The file does not show whether the posterior of "{name}" stays within the table of its prior.')
    unread = [f"{counted(own.unread, 'level')} of f({own.name})" for own in effects if own.unread]
    if left_out := [*(f'"{name}"' for name in idle), *unread]:
        passed.append(f"No row has these, so they keep their priors and are not compared: {', '.join(left_out)}.")
    if scope.arguments["lincomb"]:
        passed.append("The linear combinations of lincomb do not change the posterior, and are not translated.")
    of_tables = [extension.caution for extension in extender.extensions]
    return Translation(
        assembly.keywords,
        saved,
        assembly.fixed,
        found,
        tuple(effects),
        (*(multivariate.cautions if multivariate else ()), *cautions, *rows.cautions, *of_tables, *doubts),
        (*passed, *dict.fromkeys(scope.notes), *of_graphs),
        multivariate.package if multivariate else None,
        tuple(extender.extensions),
    )


def _is_numbered(name: str, own: Component) -> bool:
    return name.lower().startswith("theta") and name.endswith(f" for {own.name}")


def _multivariate(
    components: list[Component], scope: Scope, names: list[str], layout: str | None
) -> Multivariate | None:
    custom = [own for own in components if own.model == "rgeneric"]
    if len(custom) > 1:
        raise unsupported("several rgeneric or cgeneric models")
    if not custom:
        return None
    (own,) = custom
    found = read_multivariate(own, scope, sum(_is_numbered(name, own) for name in names), layout)
    if pull_of_diagonal(own) > 10 * NEGLIGIBLE:
        raise unsupported(f"a diagonal that matters in {own}")
    return found
