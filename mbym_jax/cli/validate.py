"""``mbym validate``."""

from argparse import Namespace
from pathlib import Path

from mbym_jax import api
from mbym_jax.cli.process import configure_jax
from mbym_jax.errors import InputError
from mbym_jax.inla.compare.agreement import Thresholds
from mbym_jax.inla.read.finding import find_fits
from mbym_jax.report.validation import Validation
from mbym_jax.results.stored.storage import read_result
from mbym_jax.runs import validation
from mbym_jax.runs.batch import check_names
from mbym_jax.runs.fit import Fit
from mbym_jax.runs.machine.workers import Workers, connection

_OF_SAVED_FITS = ("max_draws", "seed", "overwrite", "workers", "scheduler", "run_r")
_R_SUFFIXES = (".rds", ".rdata", ".rda")


def run(arguments: Namespace) -> int:
    """The status is 2 if a file could not be checked, and otherwise 1 if INLA differs, or if that is undecided."""
    configure_jax()
    limits = {key: value for key in Thresholds._fields if (value := getattr(arguments, key)) is not None}
    first = arguments.fit
    if first.is_file() or (not first.is_dir() and first.suffix.lower() in _R_SUFFIXES):
        return _saved_fits([first, *arguments.inla], arguments, Thresholds(**limits))

    if len(arguments.inla) != 1:
        raise InputError(
            f"{first} is not a saved R-INLA fit. Give a saved fit and --out DIR, or the folder of a fit and then one "
            "result of R-INLA's."
        )
    for key in _OF_SAVED_FITS:
        if getattr(arguments, key) is not None and getattr(arguments, key) is not False:
            raise InputError(
                f"--{key.replace('_', '-')} goes with a saved fit alone, and not with a finished fit's folder."
            )
    given = {key: getattr(arguments, key) for key in ("graph", "objects", "layout", "name")}
    result = api.validate(Fit(read_result(first)), arguments.inla[0], **given, **limits)
    print(result)
    result.save(arguments.out or first)
    return _ended(result, arguments.out or first)


def _ended(result: Validation, folder: Path) -> int:
    print(f"More is in {folder / 'validation.html'}, with validation.csv and validation.json.")
    return 0 if result.passed else 1


def _names(paths: list[Path]) -> list[str]:
    """Name each fit after its file, or after its folder where the files are all named alike."""
    alike = len({path.stem for path in paths}) == 1
    return [path.resolve().parent.name if alike else path.stem for path in paths]


def _names_within(path: Path, name: str | None) -> list[str | None]:
    """List the fits to check in a file. One that cannot be read is left for its check to report."""
    if name is not None:
        return [name]
    try:
        names = list(find_fits(path))
    except InputError:
        return [None]
    return [*names] if len(names) > 1 else [None]


def _sources(paths: list[Path], out: Path, name: str | None) -> dict[str, validation.SavedFile]:
    """Give each fit a label. If there are several, each gets a folder of that name."""
    fits = []
    for stem, path in zip(_names(paths) if len(paths) > 1 else [paths[0].stem], paths, strict=True):
        names = _names_within(path, name)
        for within in names:
            label = stem
            if len(names) > 1:
                # A folder whose name ends in .partial is an unfinished fit.
                label = (f"{stem}.{within}" if len(paths) > 1 else str(within)).replace(".partial", "_partial")
            fits.append((label, path, within))
    several = len(fits) > 1
    check_names([label for label, _, _ in fits], out if several else None)
    return {label: validation.SavedFile(path, out / label if several else out, within) for label, path, within in fits}


def _saved_fits(paths: list[Path], arguments: Namespace, thresholds: Thresholds) -> int:
    out, progress = arguments.out, not arguments.quiet
    if folders := [path for path in paths if path.is_dir()]:
        raise InputError(f"{folders[0]} is a folder. A fit's folder comes first, and one for results follows --out.")
    if out is None:
        raise InputError(f"checking {paths[0]} takes a fit by MCMC. Name a folder for it with --out DIR.")
    given = {key: getattr(arguments, key) for key in validation.Options._fields if key != "thresholds"}
    options = validation.Options(**given, thresholds=thresholds)
    files = _sources(paths, out, arguments.name)
    several = len(files) > 1
    if not several and arguments.scheduler is None:
        result = validation.validate_file(paths[0], out, options, progress)
        print(result)
        return _ended(result, out)

    with connection(arguments.scheduler) as client:
        workers = Workers.checked(client, arguments.workers, configure_jax)
        ended = validation.validate_files(
            files, options, workers, progress, client is None and arguments.workers is None
        )
        rows = {name: validation.row_of(outcome) for name, outcome in ended}
    table = validation.table_of({name: rows[name] for name in files})
    print(table.drop(columns=["reason", "headline"]).astype(object).where(table.notna(), "").to_string())
    for name, sentences in table[["headline", "reason"]].iterrows():
        print(f"{name}: {' '.join(sentences.dropna()).strip()}")
    if several:
        validation.write_table(table, out)
    if (table["status"] != "failed").any():
        table_there = f", and this table in {validation.TABLE} there" if several else ""
        print(f"Results are in {out}{table_there}.")
    return 2 if (table["status"] == "failed").any() else int((table["status"] != "passed").any())
