# Writes myeloid.csv and restricted_means.csv, from R's survival.
# Usage, in this folder: Rscript make_restricted_means.R
library(survival)
write.csv(myeloid[c("trt", "futime", "death")], "myeloid.csv", row.names = FALSE, quote = FALSE)

# The second arm's restricted mean less the first's, with its normal limits and p-value.
contrast <- function(name, data, t0, start = 0) {
  fit <- survfit(Surv(time, status) ~ arm, data[data$time > start, ], start.time = start)
  table <- summary(fit, rmean = t0)$table
  gap <- diff(table[, "rmean"])
  se <- sqrt(sum(table[, "se(rmean)"]^2))
  data.frame(data = name, start, t0, first = table[1, "rmean"], difference = gap, se,
             lower = gap - qnorm(0.975) * se, upper = gap + qnorm(0.975) * se,
             pvalue = 2 * pnorm(-abs(gap / se)))
}
a <- with(myeloid, data.frame(time = futime, status = death, arm = trt))
b <- with(gbsg, data.frame(time = rfstime, status, arm = hormon))
write.csv(rbind(
  contrast("myeloid", a, 730), contrast("myeloid", a, 2280), contrast("myeloid", a, 2390),
  contrast("gbsg", b, 1825), contrast("gbsg", b, 2190), contrast("gbsg", b, 2550),
  contrast("gbsg", b, 1825, start = 365)
), "restricted_means.csv", row.names = FALSE, quote = FALSE)
