# What an R user runs for the table of time_lost, timed for speed.py.
# Usage: Rscript speed_survfit.R DATA N T0, where DATA holds the doubles of time, status and
# the arm, column by column.
library(survival)
args <- commandArgs(TRUE)
n <- as.numeric(args[2]); t0 <- as.numeric(args[3])
data <- setNames(data.frame(matrix(readBin(args[1], "double", 3 * n), n)), c("time", "status", "arm"))
describe <- function() summary(survfit(Surv(time, status) ~ arm, data), rmean = t0)

cat(format(describe()$table[, "rmean"], digits = 15), "\n")
# For each line of input, the median of 0.3 s of runs or more, as in speed.py.
input <- file("stdin", "r")
while (length(readLines(input, 1))) {
  times <- c()
  while (sum(times) < 0.3) {
    start <- Sys.time()
    describe()
    times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
  }
  cat(median(times), "\n")
}
