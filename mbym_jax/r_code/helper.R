# R functions for mbym. Load them with source(pipe("mbym r-helper")).

#' Save an R-INLA fit, or a list of fits, with all that `mbym validate` needs.
#'
#' The file gets every graph, matrix and model that the formula names. It gets no environment variable, and no function
#' but the definitions of rgeneric models. Call it while those objects are as they were when the model was fitted.
mbym_save <- function(fit, file) {
  copied <- list()
  fits <- 0

  # A copy of an object without its functions and environments, which is where R-INLA keeps Sys.getenv().
  cleaned <- function(x, keep_functions = FALSE) {
    if (is.function(x)) return(if (keep_functions) with_own_variables(x, all.names(body(x))))
    if (is.environment(x)) return(if (keep_functions) copy_of(x, ls(x, all.names = TRUE)))
    if (any(oldClass(x) %in% c("Dlist", "srcref")) || typeof(x) %in% c("externalptr", "weakref")) return(NULL)
    if (is.null(x) || is.symbol(x)) return(x)
    if ("inla" %in% oldClass(x)) return(whole_fit(x))
    held <- attributes(x)
    if (is.list(x) || is.call(x) || is.expression(x)) x <- with_parts(x, keep_functions)
    for (name in setdiff(names(held), c("names", "row.names", "class", "dim", "levels"))) {
      value <- cleaned(held[[name]], keep_functions)
      if (!identical(value, held[[name]])) attr(x, name) <- value
    }
    x
  }

  with_parts <- function(x, keep_functions) {
    classes <- oldClass(x)
    x <- unclass(x)
    for (at in seq_along(x)) {
      if (is.symbol(x[[at]]) || is.null(x[[at]])) next
      part <- x[[at]]
      if (is.function(part) && identical(names(x)[at], "definition")) {
        # inla.rgeneric.define() puts the model's arguments in the function's own environment.
        x[[at]] <- with_own_variables(part, c(all.names(body(part)), ls(environment(part), all.names = TRUE)))
      } else if (!is.atomic(part) || !is.null(attributes(part))) {
        x[at] <- list(cleaned(part, keep_functions))
      }
    }
    oldClass(x) <- classes
    x
  }

  is_shared <- function(scope) identical(scope, emptyenv()) || identical(scope, topenv(scope))

  with_own_variables <- function(f, names) {
    if (is.primitive(f)) return(f)
    f <- utils::removeSource(f)
    environment(f) <- copy_of(environment(f), c(names, unlist(lapply(formals(f), all.names))))
    f
  }

  # An environment with just these variables of `scope` and of the frames around it.
  copy_of <- function(scope, names) {
    if (is_shared(scope)) return(scope)
    known <- Filter(function(entry) identical(entry$scope, scope), copied)
    copy <- if (length(known)) known[[1]]$copy else new.env(parent = globalenv())
    if (!length(known)) copied[[length(copied) + 1]] <<- list(scope = scope, copy = copy)
    for (name in setdiff(names, c("", "..."))) {
      if (exists(name, scope, inherits = FALSE) && !exists(name, copy, inherits = FALSE)) {
        assign(name, NULL, copy)
        assign(name, cleaned(tryCatch(get(name, scope), error = function(error) NULL), TRUE), copy)
      }
    }
    parent.env(copy) <- copy_of(parent.env(scope), names)
    copy
  }

  read_graph <- function(file) {
    if (nzchar(system.file(package = "INLA"))) return(INLA::inla.read.graph(file))
    numbers <- scan(file, comment.char = "#", quiet = TRUE)
    from <- to <- nodes <- NULL
    at <- 2
    for (node in seq_len(numbers[1])) {
      count <- numbers[at + 1]
      nodes <- c(nodes, numbers[at])
      from <- c(from, rep(numbers[at], count))
      to <- c(to, numbers[at + 1 + seq_len(count)])
      at <- at + 2 + count
    }
    shift <- 1 - min(nodes)
    Matrix::sparseMatrix(from + shift, to + shift, x = 1, dims = rep(numbers[1], 2))
  }

  read_matrix <- function(file) {
    entries <- utils::read.table(file)
    size <- max(entries[1:2]) + (min(entries[1:2]) == 0)
    Matrix::sparseMatrix(entries[[1]], entries[[2]], x = entries[[3]], dims = c(size, size), index1 = min(entries[1:2]) > 0)
  }

  # The value of an argument of f(), with the contents of a file in place of its name.
  with_file_read <- function(value, argument) {
    if (!is.character(value) || length(value) != 1 || !argument %in% c("graph", "graph.file", "Cmatrix")) return(value)
    read <- tryCatch(
      suppressWarnings(if (argument == "Cmatrix") read_matrix(value) else read_graph(value)),
      error = function(error) {
        stop("the ", argument, " file ", value, " cannot be read from ", getwd(), " (", conditionMessage(error),
             "). Use setwd() to go where the model was fitted.", call. = FALSE)
      }
    )
    attr(read, "mbym.file") <- TRUE
    read
  }

  with_files_read <- function(arguments) {
    for (at in seq_along(names(arguments))) {
      name <- names(arguments)[at]
      inner <- name == "control.group" && is.list(arguments[[at]])
      arguments[at] <- list(if (inner) with_files_read(arguments[[at]]) else with_file_read(arguments[[at]], name))
    }
    arguments
  }

  # What is left of inla()'s own frame has each f() as R-INLA evaluated it. Only serialize() leads to that frame.
  inner_frame <- function(fit) {
    found <- NULL
    serialize(fit$all.hyper$random, NULL, refhook = function(scope) {
      if (is.environment(scope) && all(c("gp", "y...orig") %in% ls(scope))) found <<- scope
      if (!is.null(found)) "enough"
    })
    if (is.null(found)) return(NULL)
    kept <- mget(c("covariate", "wf", "y...orig"), found, ifnotfound = list(NULL))
    kept$gp <- list(random.spec = lapply(found$gp$random.spec, with_files_read))
    list2env(cleaned(kept), parent = emptyenv())
  }

  whole_fit <- function(fit) {
    fits <<- fits + 1
    data <- fit$.args$data
    frame <- inner_frame(fit)
    around <- if (is.environment(fit$.args$.parent.frame)) fit$.args$.parent.frame else globalenv()
    variables <- new.env(parent = globalenv())
    value_of <- function(expression) eval(expression, data, around)
    is_call_of <- function(expression, names) is.call(expression) && sub("^.*::", "", deparse(expression[[1]])[1]) %in% names

    keep_variables <- function(expression) {
      if (is.symbol(expression) && nzchar(name <- as.character(expression))) {
        if (!(is.list(data) && name %in% names(data))) {
          try(assign(name, cleaned(value_of(expression)), variables), silent = TRUE)
        }
      } else if (is.call(expression) && !is_call_of(expression, c("$", "[[", "@", "function"))) {
        lapply(as.list(expression)[-1], keep_variables)
      }
    }

    # A call or a file's name gets what it comes to as an attribute, so that the formula still reads as it was written.
    with_value <- function(expression, argument) {
      if (is_call_of(expression, "list")) return(with_values(expression))
      keep_variables(expression)
      value <- tryCatch(value_of(expression), error = function(error) {
        if (is.null(frame)) warning(deparse(expression)[1], " is not saved: ", conditionMessage(error), call. = FALSE)
        NULL
      })
      read <- if (argument == "control.group") with_files_read(value) else with_file_read(value, argument)
      if (is.symbol(expression)) {
        if (!identical(read, value)) assign(as.character(expression), cleaned(read), variables)
        if (!identical(read, value) && is.list(data)) data[[as.character(expression)]] <<- NULL
      } else if (is.call(expression) || !identical(read, value)) {
        attr(expression, "mbym.value") <- read
      }
      expression
    }

    with_values <- function(call) {
      for (at in seq_along(call)[-1]) {
        if (is.null(call[[at]]) || identical(call[[at]], quote(expr = ))) next
        call[[at]] <- with_value(call[[at]], if (is.null(names(call))) "" else names(call)[at])
      }
      call
    }

    with_terms <- function(expression) {
      if (is_call_of(expression, "f")) return(with_values(expression))
      if (!is_call_of(expression, c("+", "-", "("))) {
        keep_variables(expression)
        return(expression)
      }
      as.call(c(expression[[1]], lapply(as.list(expression)[-1], with_terms)))
    }

    formula <- fit$.args$formula
    if (length(formula) == 3) {
      formula[[2]] <- with_value(formula[[2]], "")
      formula[[3]] <- with_terms(formula[[3]])
      fit$.args$formula <- formula
      fit$.args$data <- data
    }
    fit <- with_parts(fit, FALSE)
    attributes(fit) <- attributes(fit)[c("names", "class")]
    fit$.args$.parent.frame <- variables
    fit$.mbym <- list(frame = frame)
    fit
  }

  saved <- cleaned(fit)
  if (!fits) stop("fit must be the result of inla(), or a list that holds some.", call. = FALSE)
  saveRDS(saved, file)
  invisible(file)
}

#' Check an R-INLA fit by MCMC, with `mbym validate`.
#'
#' The results go to the folder `out`, and the same call resumes a broken run. `run_r = TRUE` lets another R process
#' evaluate the fit's rgeneric code. Other flags go by name, as in `seed = 2`, `max_draws = 4000` or `overwrite = TRUE`.
#' The option "mbym.command" is the path of the command, if it is not on the PATH.
#'
#' Returns a list: `passed`, the folder `out`, and for one fit the `table` of every quantity and the path of the `page`.
mbym_validate <- function(fit, out = tempfile("mbym"), run_r = FALSE, ...) {
  command <- Sys.which(getOption("mbym.command", "mbym"))
  if (!nzchar(command)) {
    stop('the command mbym was not found. Give its path with options(mbym.command = "...").', call. = FALSE)
  }
  out <- path.expand(out)
  given <- c(list(out = out, run_r = run_r), list(...))
  if (!all(nzchar(names(given))) || any(lengths(given) != 1)) {
    stop("give each flag by name and with one value, as in seed = 2.", call. = FALSE)
  }
  given <- Filter(Negate(isFALSE), given)
  values <- vapply(given, function(value) if (isTRUE(value)) "" else paste0("=", format(value, scientific = FALSE)), "")
  flags <- paste0("--", gsub("[_.]", "-", names(given)), values)

  folder <- tempfile("mbym")
  dir.create(folder)
  before <- Sys.getenv(c("PATH", "LD_LIBRARY_PATH"), NA)
  on.exit({
    unlink(folder, recursive = TRUE)
    do.call(Sys.setenv, as.list(before[!is.na(before)]))
  })
  file <- mbym_save(fit, file.path(folder, "fit.rds"))
  Sys.setenv(PATH = paste(R.home("bin"), before[["PATH"]], sep = .Platform$path.sep))  # this R is to run any rgeneric
  # R puts the system's libraries first, and a Python that was installed apart from the system would load the wrong ones.
  ldpaths <- file.path(R.home("etc"), "ldpaths")
  if (!is.na(before[["LD_LIBRARY_PATH"]]) && file.exists(ldpaths)) {
    of_r <- system2("sh", shQuote(c("-c", 'unset LD_LIBRARY_PATH; . "$0"; echo "$LD_LIBRARY_PATH"', ldpaths)), TRUE)
    others <- setdiff(strsplit(before[["LD_LIBRARY_PATH"]], ":")[[1]], unlist(strsplit(of_r, ":")))
    Sys.setenv(LD_LIBRARY_PATH = paste(others, collapse = ":"))
  }
  results <- file.path(out, if (inherits(fit, "inla")) "validation.csv" else c("validation.csv", "verdicts.csv"))
  earlier <- file.mtime(results)
  status <- system2(command, shQuote(c("validate", file, flags)))
  if (!status %in% 0:1 || identical(file.mtime(results), earlier)) {
    stop("the fit could not be checked, for the reason above. A flag such as --run-r is run_r = TRUE here.", call. = FALSE)
  }
  result <- list(passed = status == 0, out = out)
  if (file.exists(results[1])) {
    result$table <- utils::read.csv(results[1], fileEncoding = "UTF-8-BOM")
    result$page <- file.path(out, "validation.html")
  }
  invisible(result)
}
