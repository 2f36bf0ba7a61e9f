# Writes causes.json and expected.json, from R's survival.
# Usage, in this folder: Rscript make_causes_and_expected.R
library(survival)
save_json <- function(x, name) {
  writeLines(jsonlite::toJSON(x, digits = I(15), auto_unbox = TRUE), name)
}
d <- transform(rotterdam, years = dtime / 365.25, node_positive = as.numeric(nodes > 0),
               w = 1 + pid %% 7 / 3)
d$outcome <- factor(d$death * (2 - d$recur), 0:2, c("alive", "after recurrence", "other"))

# For each group: the Aalen-Johansen risks of the causes, then the times in their states.
in_states <- function(data, formula, t0, ...) {
  lapply(unname(split(data, data$node_positive)), function(group) {
    fit <- do.call(survfit, list(formula, group, weights = group$w, id = group$pid, ...))
    list(risk = summary(fit, times = t0)$pstate[-1],
         mean = unname(summary(fit, rmean = t0)$table[-1, "rmean"]))
  })
}
aged <- transform(d[d$age + d$years > 45, ], entry = pmax(age, 45), exit = age + years)
save_json(list(
  plain = in_states(transform(d, w = 1), Surv(years, outcome) ~ 1, 10),
  weights = in_states(d, Surv(years, outcome) ~ 1, 10),
  entry = in_states(transform(aged, w = 1), Surv(entry, exit, outcome) ~ 1, 80),
  entry_weights = in_states(aged, Surv(entry, exit, outcome) ~ 1, 80)
), "causes.json")

# Women of `age` on 1 January of `year`, at the rates of the United States.
d$start <- as.Date(paste0(d$year, "-01-01"))
days <- seq(0, 3652.5, length.out = 1001)
save_json(lapply(unname(split(d, d$node_positive)), function(group) {
  risk <- 1 - survexp(~ 1, group, times = days, method = "ederer", ratetable = survexp.us,
                      rmap = list(age = age * 365.25, sex = "female", year = start))$surv
  c(risk[1001], (sum(risk) - risk[1001] / 2) / 100,
    10 - approx(risk, days, risk[1001] / 2)$y / 365.25)
}), "expected.json")
