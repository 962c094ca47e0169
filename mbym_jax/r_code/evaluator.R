# Evaluates one rgeneric definition for mbym_jax, as R-INLA's inla.rgeneric.wrapper() would.
#
# Each line of input is a request: "describe", or "evaluate" and theta. The numbers of the answer go to a file, as
# vectors that each follow their length. One line on stderr then says how it went, since the model may print anything.

local({
  files <- commandArgs(trailingOnly = TRUE)
  requests <- file("stdin", "r")

  say <- function(status, text = "") {
    cat("\n@mbym ", status, " ", gsub("[[:space:]]+", " ", text), "\n", sep = "", file = stderr())
  }

  as_general <- function(matrix) {
    if (class(matrix)[1] == "dgCMatrix") return(matrix)
    if (!inherits(matrix, "Matrix")) matrix <- as(matrix, "Matrix")
    as(as(as(matrix, "dMatrix"), "generalMatrix"), "CsparseMatrix")
  }

  # Many definitions use R-INLA for nothing but inla.as.sparse(), and so can run where it is not installed.
  do_without_inla <- function() {
    as_triplets <- function(A, ...) as(as_general(A), "TsparseMatrix")
    ours <- list(inla.as.sparse = as_triplets, inla.as.dgTMatrix = as_triplets)
    lookup <- function(original) {
      force(original)
      function(pkg, name) {
        pkg <- as.character(substitute(pkg))
        name <- as.character(substitute(name))
        if (pkg == "INLA" && name %in% names(ours)) ours[[name]] else do.call(original, list(pkg, name))
      }
    }
    loader <- function(original) {
      force(original)
      function(package, ..., character.only = FALSE) {
        if (!character.only) package <- as.character(substitute(package))
        if (package == "INLA") invisible(TRUE) else original(package, ..., character.only = TRUE)
      }
    }
    wrapped <- list(
      `::` = lookup(base::`::`), `:::` = lookup(base::`:::`),
      library = loader(base::library), require = loader(base::require)
    )
    list2env(c(ours, wrapped), globalenv())
  }

  suppressPackageStartupMessages({
    library(Matrix)
    if (nzchar(system.file(package = "INLA"))) library(INLA) else do_without_inla()
  })
  model <- readRDS(files[1])

  asking <- ""
  ask <- function(cmd, theta = numeric(0)) {
    asking <<- cmd
    do.call(model$definition, list(cmd = cmd, theta = theta))
  }

  numbers <- function(value) {
    if (!is.null(value) && !is.numeric(value) && !is.logical(value) && !inherits(value, "Matrix")) {
      stop("it returned an object of class ", class(value)[1], ", and not numbers")
    }
    as.numeric(value)
  }

  columns <- function(matrix) {
    if (length(dim(matrix)) != 2) stop("it returned no matrix")
    matrix <- as_general(matrix)
    list(matrix@Dim, matrix@p, matrix@i, matrix@x)
  }

  describe <- function() {
    initial <- numbers(ask("initial"))
    graph <- ask("graph")
    if (length(dim(graph)) == 2) diag(graph) <- 1
    c(list(initial), columns(graph))
  }

  evaluate <- function(theta) {
    log_prior <- numbers(ask("log.prior", theta))
    if (identical(log_prior, -Inf)) return(list(log_prior))
    rest <- list(log_prior, numbers(ask("log.norm.const", theta)), numbers(ask("mu", theta)))
    Q <- ask("Q", theta)
    c(rest, if (isTRUE(as.logical(model$optimize))) list(numbers(Q)) else columns(Q))
  }

  say("ready")
  while (length(line <- readLines(requests, 1))) {
    words <- strsplit(line, " ", fixed = TRUE)[[1]]
    tryCatch(
      {
        answer <- suppressWarnings(if (words[1] == "describe") describe() else evaluate(as.numeric(words[-1])))
        writeBin(as.numeric(unlist(lapply(answer, function(part) c(length(part), part)))), files[2])
        say("done")
      },
      error = function(error) say("failed", paste0('for cmd = "', asking, '", R says: ', conditionMessage(error)))
    )
  }
})
