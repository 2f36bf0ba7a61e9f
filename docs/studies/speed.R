# The best plain R for speed.py: a vectorised perturbed Kaplan-Meier, then
# quantreg's fastest method on the counted events alone.
# Usage: Rscript speed.R DATA N K T0 REPLICATES [sfn], where DATA holds the doubles of
# time, status and the design, column by column.
suppressMessages(library(quantreg))
args <- commandArgs(TRUE)
size <- as.numeric(args[2:5])
n <- size[1]; k <- size[2]; t0 <- size[3]; replicates <- size[4]
data <- matrix(readBin(args[1], "double", n * (k + 2)), n)
data <- data[order(data[, 1], -data[, 2]), ]
censored <- 1 - data[, 2]
counted <- which(data[, 2] == 1 & data[, 1] < t0)
x <- data[counted, -(1:2)]
y <- log(t0 - data[counted, 1])

is_sparse <- length(args) > 5
if (is_sparse) {
  x <- as.matrix.csr(x)
  owner <- rep(seq_along(y), diff(x@ia))
}

refit <- function(xi, method) {
  at_risk <- rev(cumsum(rev(xi)))
  w <- xi[counted] / cumprod(1 - censored * xi / at_risk)[counted]
  if (is_sparse) {
    x@ra <- x@ra * w[owner]
    control <- list(tmpmax = k^2, nnzlmax = k^2, nsubmax = k^2)
    return(rq.fit.sfn(x, y * w, tau = 0.5, control = control)$coefficients)
  }
  suppressWarnings(rq.fit(x * w, y * w, tau = 0.5, method = method)$coefficients)
}
seconds <- function(count, method) {
  system.time(for (i in seq_len(count)) refit(rexp(n), method))[["elapsed"]] / count
}

set.seed(1)
# br takes time quadratic in n, and is far behind by 100,000 rows.
methods <- if (is_sparse) "sfn" else c(if (n <= 1e5) "br", "fn", "pfn")
# Each method's best of three trials, so that one slow moment cannot hand us a weak rival.
trial <- replicate(3, sapply(methods, seconds, count = max(1, replicates %/% 10)))
best <- methods[which.min(apply(matrix(trial, length(methods)), 1, min))]
cat(best, format(refit(rep(1, n), best), digits = 15), "\n")
# One run for each line of input, so that runs can alternate with qinact's.
input <- file("stdin", "r")
while (length(readLines(input, 1))) cat(seconds(replicates, best), "\n")
