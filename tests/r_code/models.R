# rgeneric models for the tests and the benchmark. They need Matrix, and not R-INLA.
suppressPackageStartupMessages(library(Matrix))

# Makes the object that R-INLA's inla.rgeneric.define() does.
define <- function(model, ..., optimize = FALSE) {
  environment(model) <- list2env(list(...), parent = globalenv())
  rgeneric <- list(definition = compiler::cmpfun(model, options = list(optimize = 3L)), debug = FALSE, optimize = optimize)
  structure(list(f = list(model = "rgeneric", rgeneric = rgeneric)), class = "inla.rgeneric")
}

# A model from its parts, each a function of theta.
from_parts <- function(Q, graph = Q(c(0.1, 0.2)), mu = function(theta) numeric(0), constant = mu_zero, optimize = FALSE,
                       prior = function(theta) sum(dnorm(theta, log = TRUE))) {
  mu_zero <- function(theta) numeric(0)
  define(
    function(cmd, theta) {
      switch(cmd, graph = graph, initial = c(0, 0), Q = Q(theta), mu = mu(theta), log.norm.const = constant(theta),
             log.prior = prior(theta))
    },
    Q = Q, graph = graph, mu = mu, constant = constant, prior = prior, optimize = optimize
  )
}

# The sparse multivariate BYM: Z = U M P^(1/2) + V M (I - P)^(1/2), where M'M = Sigma comes from the eigenvectors.
# The nodes are vec Z and then vec U. theta is logit phi, then Sigma's Cholesky factor with its diagonal in logs.
sparse_mbym <- function(W, k) {
  n <- nrow(W)
  laplacian <- Diagonal(x = rowSums(W)) - W
  scaled <- laplacian * exp(mean(log(diag(solve(as.matrix(laplacian) + 1 / n) - 1 / n))))
  spatial <- kronecker(Diagonal(x = rep(0:1, each = k)), scaled)
  graph <- as(as(kronecker(matrix(1, 2 * k, 2 * k), Diagonal(n)) + abs(spatial), "generalMatrix"), "CsparseMatrix")
  places <- cbind(graph@i, rep(seq_len(2 * k * n) - 1, diff(graph@p)))
  model <- function(cmd, theta) {
    if (cmd == "graph") return(graph)
    if (cmd == "initial") return(rep(0, k + k * (k + 1) / 2))
    if (cmd %in% c("mu", "quit")) return(numeric(0))
    phi <- plogis(theta[1:k])
    N <- diag(exp(theta[k + 1:k]))
    N[lower.tri(N)] <- theta[-(1:(2 * k))]
    if (cmd == "log.prior") {
      bartlett <- dchisq(diag(N)^2, k + 2 - 1:k + 1, log = TRUE) + log(2 * diag(N)^2)
      return(sum(log(phi * (1 - phi)), bartlett, dnorm(N[lower.tri(N)], log = TRUE)))
    }
    axes <- eigen(tcrossprod(N), symmetric = TRUE)
    M <- sqrt(axes$values) * t(axes$vectors)
    B <- M %*% diag(sqrt(1 - phi))
    if (cmd == "log.norm.const") return(-n * log(abs(det(B))))
    within_area <- tcrossprod(rbind(diag(k), -M %*% diag(sqrt(phi))) %*% solve(B))
    Q <- graph
    Q@x <- on_map + in_area * within_area[block]
    Q
  }
  define(model, k = k, n = n, graph = graph, on_map = spatial[places + 1], block = places %/% n + 1,
         in_area = places[, 1] %% n == places[, 2] %% n)
}
