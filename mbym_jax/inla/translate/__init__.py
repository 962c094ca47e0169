"""From a saved R-INLA fit to the same model here. Without ``run_r``, nothing in the file is run."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from mbym_jax.data.files.r_objects import RValue
from mbym_jax.errors import InputError, check_choice, counted, first_few, naming, reading
from mbym_jax.inla.read.finding import FoundFit, find_fit
from mbym_jax.inla.read.from_r import frame_of, saved_fit_of
from mbym_jax.inla.read.r_terms import part
from mbym_jax.inla.read.saved_fit import SavedFit
from mbym_jax.inla.translate import checks, classic, correspondence
from mbym_jax.inla.translate.assembly import Assembly
from mbym_jax.inla.translate.checks.graphs import check_supplied_graphs
from mbym_jax.inla.translate.checks.meshes import check_supplied_meshes
from mbym_jax.inla.translate.in_r.planning import plan_in_r
from mbym_jax.inla.translate.multivariate import MODELS, PACKAGES, Multivariate, is_run, read_multivariate
from mbym_jax.inla.translate.normalisers import omitted_constants
from mbym_jax.inla.translate.plan import TermPlan
from mbym_jax.inla.translate.posterior import NEGLIGIBLE, build, pull_of_diagonal
from mbym_jax.inla.translate.source.components import read_components
from mbym_jax.inla.translate.source.controls import refuse_controls
from mbym_jax.inla.translate.source.fixed import read_fixed
from mbym_jax.inla.translate.source.predictor import read_projection
from mbym_jax.inla.translate.source.rows import InlaRows, read_rows
from mbym_jax.inla.translate.source.scope import (
    Assumptions,
    GraphSource,
    NamedObjects,
    NotInFileError,
    Scope,
    unsupported,
)
from mbym_jax.inla.translate.source.sums import read_summed
from mbym_jax.inla.translate.source.tables import Extender
from mbym_jax.inla.translate.source.term import InlaTerm
from mbym_jax.inla.translate.structures import as_leroux, plan_of
from mbym_jax.inla.translate.translation import Translation
from mbym_jax.sampling.devices import on_host


def translate(
    path: str | Path,
    graph: GraphSource | None = None,
    objects: NamedObjects | None = None,
    layout: str | None = None,
    name: str | None = None,
    run_r: bool = False,
) -> Translation:
    """Translate the fit in a file. The arguments are those of ``mb.translate``."""
    if not isinstance(path, str | Path) or Path(path).is_dir():
        raise InputError("only a fit from saveRDS() or save() holds its model. Give the path of that file.")
    fit, beside = find_fit(Path(path), name)
    return translate_object(fit, Path(path), graph, objects, layout, beside=beside, run_r=run_r)


def translate_object(
    fit: RValue,
    path: Path,
    graph: GraphSource | None,
    objects: NamedObjects | None,
    layout: str | None,
    beside: Mapping[str, RValue] | None = None,
    run_r: bool = False,
) -> Translation:
    """Translate an object of class "inla", which came from ``path``. ``beside`` holds the file's other objects."""
    if layout is not None:
        check_choice("layout", layout, [*PACKAGES, *MODELS, "none"])
    with reading(path, "an R-INLA fit"):
        with naming(path):
            refuse_merged(fit)
        saved, scope = saved_fit_of(fit, path), Scope(FoundFit(fit, beside or {}), graph, objects, None, run_r)
        with naming(path):
            return translated(scope, saved, layout)


def refuse_merged(fit: RValue) -> None:
    """bigDM keeps the log of each part, and the time that merging took."""
    parts = [name for name, _ in fit["logfile"].items() if name.startswith("Submodel")]
    if parts or "Merging" in fit["cpu.used"].attribute("names").strings():
        raise InputError(
            "bigDM merged it from separate fits to parts of the map, so it has no one posterior to sample. Check those "
            'fits, which save.models = TRUE keeps, or one with model = "global".'
        )


def _extend_tables(rows: InlaRows, components: list[InlaTerm], saved: SavedFit, names: list[str]) -> Extender:
    """Give each tabulated prior the range that R-INLA's posterior takes. ``names`` are of the free ones."""
    summary = None if saved.theta is None else saved.theta[saved.theta.index.isin(names)]
    extender = Extender(summary, saved.theta_marginals)
    rows.parameters = [
        [parameter._replace(hyper=extender.extended(parameter.hyper)) for parameter in of] for of in rows.parameters
    ]
    for component in components:
        component.hyper = [extender.extended(hyper) for hyper in component.hyper]
        if component.group is not None:
            component.group.hyper = [extender.extended(hyper) for hyper in component.group.hyper]
    return extender


def _is_left_to_fit(component: InlaTerm, assumptions: Assumptions) -> bool:
    """No prior of Leroux's model repeats that of a ``besagproper`` whose ``d`` is free."""
    if component.model == "besagproper" and assumptions.has_leroux:
        return component.hyper[-1].fixed_at is None
    return component.model == "rgeneric"


def _plans(components: list[InlaTerm], scope: Scope, saved: SavedFit, rows: InlaRows) -> list[TermPlan]:
    plans = []
    for component in (component for component in components if component.model != "copy"):
        if component.model == "rgeneric":
            plans.append(plan_in_r(component, scope, saved, rows))
            continue
        component.summed = read_summed(component)
        with part(f"structure of {component}"):
            plan = plan_of(component, [copy for copy in components if copy.of == component.name], scope.known_graph)
        if scope.assumptions is not None:
            plan.parameters = [parameter.readable() for parameter in plan.parameters]
            if scope.assumptions.has_leroux and component.model == "besagproper":
                as_leroux(plan)
        plans.append(plan)
    return plans


@np.errstate(all="ignore")
@on_host()
def translated(scope: Scope, saved: SavedFit, layout: str | None) -> Translation:
    """Translate the fit of the ``scope``, whose results are ``saved``."""
    refuse_controls(scope.fit)
    if saved.predictor is None:
        raise NotInFileError(
            "it has no summary.linear.predictor, against which a translation is checked. Fit it with "
            "control.predictor = list(compute = TRUE)."
        )
    predictor, count, assumptions = saved.predictor, len(saved.predictor), scope.assumptions
    projection = read_projection(scope.fit, count)
    rows = read_rows(scope, count, saved.offset)
    components = [] if assumptions and assumptions.takes_terms else read_components(scope, saved, projection)
    fixed = read_fixed(scope, saved, projection)
    idle = [name for name, (column, prior) in fixed.items() if not column.any() and prior != "flat"]
    if idle and saved.fixed is not None:  # as for a level of a factor that no row has
        kept = ~saved.fixed.index.isin(idle)
        mode = None if saved.mode is None else saved.mode._replace(fixed=saved.mode.fixed[kept])
        saved = replace(saved, fixed=saved.fixed[kept], mode=mode)
        fixed = {name: column_and_prior for name, column_and_prior in fixed.items() if name not in idle}

    if assumptions is None:
        multivariate, untranslated = _multivariate(components, scope, saved, layout), []
        components = [component for component in components if not multivariate or component is not multivariate.source]
    else:
        rows.parameters = [[parameter.readable() for parameter in of_family] for of_family in rows.parameters]
        multivariate = None
        untranslated = [component for component in components if _is_left_to_fit(component, assumptions)]
        components = [component for component in components if not _is_left_to_fit(component, assumptions)]
    for component in untranslated:
        _refuse_diagonal(component)
    unplanned = {term.name for term in saved.terms} - {component.name for component in components}
    reported = list(frame_of(scope.fit["summary.hyperpar"], "summary.hyperpar").index)
    names, reported = _without(saved.theta_names, unplanned), _without(reported, unplanned)
    extender = _extend_tables(rows, components, saved, names)
    plans = _plans(components, scope, saved, rows)
    scope.check_graph_was_used()

    passed = ["The numbers of rows, effects and hyperparameters are those of the file."]
    passed += checks.check_scales(plans)
    constraints = [(plan.source, checks.constraints_of(plan)) for plan in plans]
    if multivariate is not None and multivariate.source.sums is not None:
        constraints.append((multivariate.source, multivariate.source.sums))
    of_sums, doubts = checks.check_constraints(constraints, classic.is_classic(scope.fit))
    of_graphs, about_graphs = check_supplied_graphs(scope.supplied, plans, multivariate, rows, saved)
    of_meshes, about_meshes = check_supplied_meshes(plans, rows, saved)
    passed, doubts = passed + of_sums + of_meshes, doubts + about_graphs + about_meshes
    noise = classic.predictor_noise(scope.fit)
    passed += classic.add_noise(rows, noise, predictor)
    if rows.noise and scope.arguments["control.predictor"]["A"]:
        raise unsupported("classic mode's noise, large enough to show, behind a matrix A in control.predictor")

    (assembly, dataset, model), cautions = build(
        lambda: Assembly(rows, fixed, plans, multivariate, scope.given_graph), plans, fixed
    )
    terms = {term.name: term for term in model.terms}
    pairs = [(plan, terms[name]) for plan, name in zip(plans, assembly.names, strict=True)]
    effects = [effect for plan, term in pairs for effect in correspondence.effects_of(plan, term)]
    if multivariate is not None:
        effects.append(correspondence.multivariate_effect(multivariate))
    places = correspondence.places(rows, dataset, pairs, components)
    hyperparameters = correspondence.hyperparameters_of(places, names, reported)
    reach = classic.reach_of_noise(rows, noise, predictor)
    if unplanned and multivariate is None:
        passed.append(f"The model of {first_few(sorted(unplanned))} is taken to be the fit's.")
    elif adds_up := checks.check_predictor(saved, model, dataset, assembly.fixed, effects, reach):
        passed.append(adds_up)
    else:
        doubts.append(
            "The design could not be checked. R-INLA's means do not add up to its linear predictor, as can happen in "
            "classic mode, and the file does not hold the mode (mode$x), which would tell."
        )
    for name in extender.unchecked:
        doubts.append(f'The file does not show whether the posterior of "{name}" stays within the table of its prior.')
    unread = [f"{counted(levels.unread, 'level')} of f({levels.name})" for levels in effects if levels.unread]
    if left_out := [*(f'"{name}"' for name in idle), *unread]:
        passed.append(f"No row has these, so they keep their priors and are not compared: {', '.join(left_out)}.")
    of_tables = [extension.caution for extension in extender.extensions]
    return Translation(
        assembly.keywords,
        saved,
        assembly.fixed,
        hyperparameters,
        tuple(effects),
        (*(multivariate.cautions if multivariate else ()), *cautions, *rows.cautions, *of_tables, *doubts),
        (*passed, *dict.fromkeys(scope.notes), *of_graphs),
        multivariate.package if multivariate else None,
        tuple(extender.extensions),
        tuple(untranslated),
        tuple(variable for parameter, _, variable, _ in places if not parameter.is_read),
        tuple(scope.unchecked),
        omitted=omitted_constants(saved, rows, scope.arguments["weights"].numbers(), plans),
    )


def _without(names: list[str], terms: set[str]) -> list[str]:
    """Leave the hyperparameters of these terms out of ``names``."""
    return [name for name in names if not any(f" for {term} " in f"{name} " for term in terms)]


def _refuse_diagonal(component: InlaTerm) -> None:
    if pull_of_diagonal(component) > 10 * NEGLIGIBLE:
        raise unsupported(f"a diagonal that matters in {component}")


def _multivariate(components: list[InlaTerm], scope: Scope, saved: SavedFit, layout: str | None) -> Multivariate | None:
    custom = [
        component for component in components if component.model == "rgeneric" and not is_run(component, scope, layout)
    ]
    if len(custom) > 1:
        raise unsupported("several rgeneric or cgeneric models")
    if not custom:
        return None
    count = len(saved.theta_names) - len(_without(saved.theta_names, {custom[0].name}))
    multivariate = read_multivariate(custom[0], scope, saved, count, layout)
    _refuse_diagonal(custom[0])
    return multivariate
