# mets' regressions of the risk and of the mean time lost, for speed_means.py.
# Usage: Rscript speed_mets.R DATA N K T0, where DATA holds the doubles of time, status and the
# K covariates, column by column. Each line of input names a model, and gets its seconds and its
# coefficients.
suppressMessages(library(mets))
args <- commandArgs(TRUE)
size <- as.numeric(args[2:4])
n <- size[1]; k <- size[2]; t0 <- size[3]
data <- as.data.frame(matrix(readBin(args[1], "double", n * (k + 2)), n))
names(data) <- c("time", "status", paste0("x", 1:k))
formula <- reformulate(names(data)[-(1:2)], quote(Event(time, status)))

fit <- function(model) {
  if (model == "risk") return(logitIPCW(formula, data, cause = 1, time = t0))
  resmeanIPCW(formula, data, cause = 1, time = t0, model = model)
}
input <- file("stdin", "r")
while (length(model <- readLines(input, 1))) {
  times <- c()
  while (sum(times) < 0.3) times <- c(times, system.time(found <- fit(model), FALSE)[["elapsed"]])
  cat(median(times), format(coef(found), digits = 15), "\n")
}
