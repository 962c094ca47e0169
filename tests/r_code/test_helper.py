"""The R functions of ``mbym r-helper``."""

import gzip
import json
import os
import sys

import numpy as np
import pytest
from made_up_inla import AREA, AREAS, NORMAL, F, MadeUp, W, to_r
from r_cases import PREAMBLE
from r_models import in_r
from rdata.parser import RObjectType

import mbym_jax as mb
from mbym_jax.cli import main
from mbym_jax.data.files.r_objects import RValue
from mbym_jax.data.files.r_writing import serialised_list
from mbym_jax.inla.read.finding import find_fit
from mbym_jax.inla.read.r_terms import f_calls, matrix_of
from mbym_jax.inla.translate.source.scope import Scope
from mbym_jax.inla.translate.writing import translation_files

pytestmark = pytest.mark.usefixtures("needs_r")

SECRET = "a-value-that-no-file-may-hold"


@pytest.fixture
def with_helper(tmp_path, capsys, monkeypatch):
    """Runs R code in a folder of its own, with the functions and with a secret among its environment variables."""
    assert main(["r-helper"]) == 0
    (tmp_path / "helper.R").write_text(capsys.readouterr().out)
    monkeypatch.setenv("A_TOKEN", SECRET)
    start = f'setwd(given[1]); source("helper.R")\n{PREAMBLE}'
    return lambda code, *arguments: in_r(f"{start}\n{code}", tmp_path, *arguments)


def write_fit(terms, path):
    """R finds the fit as readRDS(path)$fit."""
    fit = RValue(to_r(MadeUp(terms).contents(), **{"class": ["inla"]}))
    for matrix in (fit["model.matrix"], fit[".args"]["data"]["W"]):
        matrix.attribute("dim").node.type = RObjectType.INT  # R takes no other
    path.write_bytes(serialised_list({"fit": fit}))


def unzipped(path):
    return gzip.decompress(path.read_bytes())


def test_a_saved_fit_has_no_secret_and_needs_no_flag_but_run_r(with_helper, tmp_path):
    besag = F("f(area)", "Besags ICAR model", AREA, AREAS, sums=np.ones((1, AREAS)))
    write_fit([besag, F("f(second)", "RGeneric2", AREA, AREAS, hyper=(NORMAL,) * 2)], tmp_path / "made_up.rds")
    lines = [f"{at} {int(row.sum())} {' '.join(map(str, np.flatnonzero(row)))}" for at, row in enumerate(W)]
    (tmp_path / "a 'map'.graph").write_text("\n".join(["6", *lines, ""]))
    with_helper(
        """
        fit <- readRDS("made_up.rds")$fit
        own <- local({
          eenv <- Sys.getenv(); token <- Sys.getenv("A_TOKEN"); leroux <- leroux
          from_parts(function(theta) leroux(theta))
        })
        settings <- list(path = "a 'map'.graph", token = Sys.getenv("A_TOKEN"))
        second <- fit$.args$data$area
        frame <- local({ eenv <- Sys.getenv(); environment() })
        fit$.args$formula <- y ~ x + f(area, model = "besag", graph = settings$path) + f(second, model = own)
        fit$.args$.parent.frame <- environment(fit$.args$formula) <- frame
        fit$all.hyper$random[[1]]$hyper[[1]]$to.theta <- eval(quote(function(x) log(x)), frame)
        attr(fit$model.matrix, "held") <- list(frame, Sys.getenv())
        fit$call <- call("inla", frame)
        saveRDS(fit, "plain.rds")
        mbym_save(list(mine = fit), "whole.rds")
        stopifnot(exists("eenv", frame), identical(fit, unserialize(serialize(fit, NULL, refhook = function(x) "frame"),
                                                                     refhook = function(x) frame)))
        """
    )
    (tmp_path / "a 'map'.graph").unlink()
    assert SECRET.encode() in unzipped(tmp_path / "plain.rds")
    assert not any(word in unzipped(tmp_path / "whole.rds") for word in (SECRET.encode(), b"A_TOKEN"))
    with pytest.raises(mb.InputError, match="is not in the file"):
        mb.translate(tmp_path / "plain.rds", run_r=True)
    translation = mb.translate(tmp_path / "whole.rds", run_r=True)
    assert np.array_equal(translation.keywords["graph"].adjacency.toarray(), W)
    assert "rgeneric(area, structure=model1" in translation.keywords["formula"]


def test_every_object_that_the_formula_reads_is_found(with_helper, tmp_path):
    write_fit([], tmp_path / "made_up.rds")
    with_helper(
        """
        fit <- readRDS("made_up.rds")$fit
        spde <- structure(list(param.inla = list(M0 = L), f = list(model = "spde2")), class = "inla.spde2")
        Z <- matrix(1:6, 2); file <- "C.txt"; n <- 6
        write.table(summary(as(L, "generalMatrix")), file, row.names = FALSE, col.names = FALSE)
        fit$.args$formula <- y ~ f(a, model = spde) + f(b, Z = Z) + f(c, Cmatrix = file) + f(d, Cmatrix = 2 * L) +
          f(e, args.slm = list(W = L[, ], X = Z), extraconstr = list(A = matrix(1, 1, n), e = 0))
        fit$.args$.parent.frame <- globalenv()
        suppressWarnings(mbym_save(fit, "whole.rds"))
        fit$.args$formula <- y ~ f(area, graph = "nowhere.graph")
        stopifnot(grepl("nowhere.graph cannot be read", try(mbym_save(fit, "other.rds"), TRUE)))
        stopifnot(!file.exists("other.rds"))
        stopifnot(grepl("result of inla", try(mbym_save(W, "other.rds"), TRUE)))
        """
    )
    scope = Scope(find_fit(tmp_path / "whole.rds", None), None, None, None)
    spde, z, file, product, slm = map(dict, f_calls(scope.arguments["formula"]))
    laplacian = np.diag(W.sum(axis=1)) - W
    assert scope.value(spde["model"]).classes == ["inla.spde2"]
    for value, expected in [
        (scope.value(spde["model"])["param.inla"]["M0"], laplacian),
        (scope.value(z["Z"]), [[1, 3, 5], [2, 4, 6]]),
        (scope.value(file["Cmatrix"]), laplacian),
        (scope.value(product["Cmatrix"]), 2 * laplacian),
        (scope.value(scope.fields(slm["args.slm"])["W"]), laplacian),
        (scope.value(scope.fields(slm["extraconstr"])["A"]), np.ones((1, AREAS))),
    ]:
        assert np.array_equal(matrix_of(value).toarray(), expected)


@pytest.mark.slow
def test_real_fits_keep_their_translations_and_lose_their_frames(with_helper, reference_data, tmp_path):
    fits = {"copy": "inla_terms/germany_shared_copy", "edited": "inla_current/edited_graph"}
    paths = [reference_data / "reference" / folder / "fit.rds" for folder in fits.values()]
    with_helper(
        """
        for (at in 1:2) {
          fit <- readRDS(given[1 + at])
          serialize(fit, NULL, refhook = function(scope) {
            if (is.environment(scope) && !environmentIsLocked(scope)) assign("eenv", c(Sys.getenv()), scope)
            NULL
          })
          saveRDS(fit, paste0("plain", at, ".rds"), compress = FALSE)
          mbym_save(fit, paste0("whole", at, ".rds"))
        }
        """,
        *paths,
    )
    for at, path in enumerate(paths, 1):
        assert SECRET.encode() in (tmp_path / f"plain{at}.rds").read_bytes()
        assert SECRET.encode() not in unzipped(tmp_path / f"whole{at}.rds")
        before, after = (translation_files(mb.translate(own)) for own in (path, tmp_path / f"whole{at}.rds"))
        assert before.pop("config.toml").split(b"\n")[1:] == after.pop("config.toml").split(b"\n")[1:]
        assert before == after


@pytest.mark.slow
def test_a_graph_that_changed_between_the_fit_and_its_saving_is_noticed(with_helper, reference_data, tmp_path):
    """This fit has a bym2 alone, on a global graph, so it holds none."""
    with_helper(
        """
        fit <- readRDS(given[2])
        g <- given[3]
        mbym_save(fit, "right.rds")
        lines <- strsplit(readLines(g)[-1], " ")
        links <- do.call(rbind, lapply(lines, function(line) cbind(as.numeric(line[1]), as.numeric(line[-(1:2)]))))
        g <- sparseMatrix(links[, 1], links[, 2], x = 1)[100:1, 100:1]
        mbym_save(fit, "wrong.rds")
        """,
        reference_data / "reference/inla_terms/sids_binomial_weights/fit.rds",
        reference_data / "data/sids/sids.graph",
    )
    assert "follows the neighbours" in str(mb.translate(tmp_path / "right.rds"))
    with pytest.raises(mb.InputError, match="do not follow the neighbours"):
        mb.translate(tmp_path / "wrong.rds")


@pytest.mark.skipif(os.name != "posix", reason="the command here is a script")
def test_validate_passes_names_on_as_they_are(with_helper, tmp_path, monkeypatch):
    """The command is a script that records what it was given, as the real one's parser reads it."""
    write_fit([], tmp_path / "made_up.rds")
    command = tmp_path / "my mbym"
    command.write_text(
        f"#!{sys.executable}\n"
        "import json, os, sys\n"
        "from mbym_jax.cli.arguments import build_parser\n"
        "given = build_parser().parse_args()\n"
        "given.out.mkdir(exist_ok=True)\n"
        "(given.out / 'validation.csv').write_text('quantity,verdict\\nbeta,differs\\n')\n"
        "(given.out / 'given.json').write_text(json.dumps([given.fit.is_file(), given.run_r, given.max_draws]))\n"
        "(given.out / 'libraries').write_text(os.environ['LD_LIBRARY_PATH'])\n"
        "sys.exit(given.seed)\n"
    )
    command.chmod(0o755)
    monkeypatch.setenv("LD_LIBRARY_PATH", libraries := str(tmp_path))
    out = "-a 'b' $(touch c); `d`"
    printed = with_helper(
        """
        options(mbym.command = file.path(getwd(), "my mbym"))
        fit <- readRDS("made_up.rds")$fit
        out <- sub("^.", "", given[2])
        stopifnot(grepl("could not be checked", try(mbym_validate(fit, out, seed = 2), TRUE)))
        result <- mbym_validate(fit, out, run_r = TRUE, max_draws = 1e5, seed = 1)
        cat(result$passed, result$table$verdict)
        """,
        f"_{out}",
    )
    assert printed == "FALSE differs"
    assert json.loads((tmp_path / out / "given.json").read_text()) == [True, True, 100_000]
    assert (tmp_path / out / "libraries").read_text() == libraries  # without those that R put first
    assert not (tmp_path / "c").exists()
