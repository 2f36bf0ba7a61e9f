# Writes reference.csv and the data sets beside it, from R's survival, quantreg and mets.
# Usage, in this folder: Rscript make_reference.R
suppressMessages({library(survival); library(quantreg)})

rotterdam <- transform(survival::rotterdam, time = dtime / 365.25, status = death,
                       node_positive = as.numeric(nodes > 0), w = 1 + pid %% 7 / 3)
months <- transform(rotterdam, time = ceiling(time * 12))
gbsg <- survival::gbsg[c("rfstime", "status", "age", "size", "nodes", "hormon")]
pbc <- survival::pbc[c("time", "status", "age", "sex", "bili", "albumin", "trt")]
names(gbsg)[1] <- "time"
write.csv(gbsg, "gbsg.csv", row.names = FALSE, quote = FALSE)
write.csv(pbc, "pbc.csv", row.names = FALSE, quote = FALSE)

# Moving events a little earlier takes them out of a tied censoring's risk set.
# The shift must exceed the tolerance at which survival merges near-ties.
censoring_data <- function(d, ties) {
  d$lost <- d$status == 0
  d$exit <- d$time - 1e-3 * (!d$lost & ties == "events_first")
  d
}

# G(Y-) for every row, from survfit or from coxph with a Breslow baseline.
uncensored <- function(d, w, ties, by, cox, t0) {
  d <- censoring_data(d, ties)
  d$lost <- d$lost & d$time < t0
  d$w <- w
  d$stratum <- if (is.null(by)) 1 else as.integer(interaction(d[by], drop = TRUE))
  if (!is.null(cox)) {
    model <- as.formula(paste("Surv(exit, lost) ~ strata(stratum) +", cox))
    fit <- coxph(model, d, weights = w, ties = "breslow", robust = FALSE,
                 control = coxph.control(eps = 1e-12, toler.chol = 1e-14))
    d$lp <- fit$linear.predictors
  }
  g <- numeric(nrow(d))
  for (s in unique(d$stratum)) {
    rows <- d$stratum == s
    own <- d[rows, ]
    before <- function(times, values, start) {
      c(start, values)[findInterval(own$time - 5e-4, times) + 1]
    }
    if (is.null(cox)) {
      curve <- survfit(Surv(exit, lost) ~ 1, own, weights = w, robust = FALSE)
      g[rows] <- before(curve$time, curve$surv, 1)
    } else {
      fixed <- coxph(Surv(exit, lost) ~ lp, own, weights = w, ties = "breslow",
                     init = 1, iter.max = 0, robust = FALSE)
      curve <- survfit(fixed, data.frame(lp = 0), ctype = 1, se.fit = FALSE)
      g[rows] <- exp(-before(curve$time, curve$cumhaz, 0) * exp(own$lp))
    }
  }
  g
}

estimate <- function(d, terms, t0, q, w = rep(1, nrow(d)), cause = 1,
                     ties = "events_first", by = NULL, cox = NULL) {
  ipcw <- w / uncensored(d, w, ties, by, cox, t0)
  counted <- d$status == cause & d$time <= t0
  x <- model.matrix(as.formula(paste("~", terms)), d)[counted, , drop = FALSE]
  y <- pmax(log(t0 - d$time[counted]), -100)
  rq.wfit(x, y, tau = q, weights = ipcw[counted])$coefficients
}

out <- list()
keep <- function(case, values, t0 = NA, q = NA) {
  out[[length(out) + 1]] <<- data.frame(case, t0, q, term = names(values),
                                        value = sprintf("%.15g", values))
}
fits <- function(case, d, terms, horizons, ...) {
  for (t0 in horizons) for (q in c(0.25, 0.5, 0.75)) {
    keep(case, estimate(d, terms, t0, q, ...), t0, q)
  }
}
short <- "node_positive + age"
fits("plain", rotterdam, short, c(5, 8, 10))
fits("size", rotterdam, "node_positive + age + size", c(5, 10))
fits("quadratic", rotterdam, "year + I(year^2)", 10)
fits("months", months, short, c(60, 120))
fits("months_pooled", months, short, c(60, 120), ties = "pooled")
fits("gbsg", gbsg, "hormon + age + nodes", c(1000, 1825))
fits("strata", rotterdam, "hormon + age", 10, by = "hormon")
fits("two_strata", rotterdam, "hormon + age", 8, by = c("hormon", "meno"))
fits("cox", rotterdam, "hormon + age", 10, cox = "hormon + age")
fits("months_cox", months, short, 120, cox = "hormon + age")
fits("months_cox_pooled", months, short, 120, cox = "hormon + age", ties = "pooled")
fits("weights", rotterdam, short, 10, w = rotterdam$w)
fits("all", rotterdam, short, 10, w = rotterdam$w, by = "hormon", cox = "age + nodes")
fits("death", pbc, "age + log(bili)", c(2000, 3650), cause = 2)

# Standard errors, by perturbing subjects or clusters and refitting everything.
errors <- function(case, d, terms, cluster = seq_len(nrow(d)), w = 1, size = 2000, ...) {
  set.seed(1)
  draws <- sapply(seq_len(size), function(i) {
    estimate(d, terms, 10, 0.5, w * rexp(max(cluster))[cluster], ...)
  })
  keep(case, apply(draws, 1, sd), 10, 0.5)
}
errors("se_plain", rotterdam, short)
errors("se_strata", rotterdam, "hormon + age", by = "hormon")
errors("se_cox", rotterdam, "hormon + age", cox = "hormon + age")
errors("se_weights", rotterdam, short, w = rotterdam$w)
errors("se_clusters", rotterdam, short, cluster = rotterdam$pid %/% 30 + 1)

d <- censoring_data(rotterdam, "events_first")
d$lost <- d$lost & d$time < 10
keep("coxph", coef(coxph(Surv(exit, lost) ~ hormon + age, d, ties = "breslow")))
score <- function(model, ...) coxph(model, d, ties = "breslow", ...)
keep("censoring_test", c(
  plain = score(Surv(exit, lost) ~ hormon + age)$score,
  strata = score(Surv(exit, lost) ~ age + strata(hormon))$score,
  clusters = score(Surv(exit, lost) ~ hormon + age + cluster(pid %/% 30))$rscore
))

# Quantiles of time lost from the Aalen-Johansen curve of death in pbc.
curve <- survfit(Surv(time, factor(status)) ~ 1, pbc)
incidence <- curve$pstate[curve$time <= 3650, 3]
for (q in c(0.25, 0.5, 0.75)) {
  at <- curve$time[which(incidence > (1 - q) * max(incidence))[1]]
  keep("aalen_johansen", c(lost = 3650 - at), 3650, q)
}

# Delayed entry. An event's weight is S(Y-) / R(Y), from survfit with entry times.
with_entry <- function(d, terms, start, t0, q, by = rep(1, nrow(d))) {
  d$by <- by
  d <- d[d$time > pmax(start, d$entry), ]
  d$entry <- pmax(d$entry, start)
  for (s in unique(d$by)) {
    curve <- survfit(Surv(entry, time, status) ~ 1, d[d$by == s, ])
    at <- findInterval(d$time[d$by == s] + 1e-7, curve$time)
    d$w[d$by == s] <- c(1, curve$surv)[at] / curve$n.risk[at]
  }
  d <- d[d$status == 1 & d$time <= t0, ]
  x <- model.matrix(as.formula(paste("~", terms)), d)
  rq.wfit(x, pmax(log(t0 - d$time), -100), tau = q, weights = d$w)$coefficients
}
aged <- transform(rotterdam, entry = age, time = age + time)
whole <- transform(aged, time = ceiling(time))
channing <- transform(boot::channing, time = exit, status = cens)
write.csv(boot::channing[c("sex", "entry", "exit", "cens")], "channing.csv",
          row.names = FALSE, quote = FALSE)
for (q in c(0.25, 0.5, 0.75)) {
  keep("age_pooled", with_entry(aged, "node_positive + nodes + pgr", 45, 80, q), 80, q)
  keep("age_strata", with_entry(aged, "node_positive", 45, 80, q, aged$node_positive), 80, q)
  keep("age_whole", with_entry(whole, "node_positive + pgr", 45, 80.5, q), 80.5, q)
  keep("channing", with_entry(channing, "sex", 816, 1080.5, q, channing$sex), 1080.5, q)
}

# Start-stop rows: censoring of any kind before day 3650, on updated covariates.
visits <- with(survival::pbcseq, data.frame(
  id, start = day, bili, albumin, last = !duplicated(id, fromLast = TRUE), futime, status))
visits$stop <- ifelse(visits$last, visits$futime, c(visits$start[-1], NA))
visits$status <- visits$status * visits$last
write.csv(visits[c("id", "start", "stop", "status", "bili", "albumin")], "pbcseq.csv",
          row.names = FALSE, quote = FALSE)
visits$lost <- visits$last & visits$status != 2 & visits$stop < 3650
visits$stop <- visits$stop - 1e-3 * (visits$status == 2)
for (from in c(0, 730)) {
  fit <- coxph(Surv(pmax(start, from), stop, lost) ~ log(bili) + albumin,
               visits[visits$stop > from, ], ties = "breslow")
  keep(paste0("pbcseq_", from), coef(fit))
}

# Risk and mean time lost, by group and by regression.
for (arm in 0:1) {
  curve <- survfit(Surv(time, status) ~ 1, rotterdam[rotterdam$node_positive == arm, ])
  at <- summary(curve, times = 10)
  area <- summary(curve, rmean = 10)$table
  keep(paste0("lost_", arm), c(risk = 1 - at$surv, mean = 10 - area[["rmean"]],
                               risk_se = at$std.err, mean_se = area[["se(rmean)"]]))
}
curve <- survfit(Surv(time, factor(status)) ~ 1, pbc)
keep("lost_competing", c(risk = summary(curve, times = 3650)$pstate[3],
                         mean = summary(curve, rmean = 3650)$table[3, "rmean"],
                         risk_se = summary(curve, times = 3650)$std.err[3]))
means <- function(case, d, terms, t0, cause = 1, w = rep(1, nrow(d)), by = NULL, cox = NULL) {
  known <- d$time >= t0 | d$status > 0
  capped <- transform(d, time = pmin(time, t0))
  d$ipcw <- w / uncensored(capped, w, "events_first", by, cox, t0)
  d$event <- as.numeric(d$status == cause & d$time <= t0)
  d$lost <- d$event * (t0 - d$time)
  fit <- function(y, family) coef(glm(as.formula(paste(y, "~", terms)), family, d[known, ],
                                      weights = ipcw, control = glm.control(1e-14, 100)))
  keep(paste0("risk_", case), fit("event", quasibinomial), t0)
  keep(paste0("mean_", case), fit("lost", quasipoisson), t0)
  keep(paste0("identity_", case), fit("lost", gaussian), t0)
  keep(paste0("logit_", case), fit(paste("I(lost /", t0, ")"), quasibinomial), t0)
}
means("plain", rotterdam, short, 10)
means("months", months, short, 120)
means("all", rotterdam, short, 10, w = rotterdam$w, by = "hormon", cox = "age + nodes")
means("death", pbc, "age + log(bili)", 3650, cause = 2)

# mets's analytic standard errors, for death after recurrence. logitIPCW solves our
# equation. resmeanIPCW solves another, which agrees when the model is saturated.
suppressMessages(library(mets))
causes <- transform(rotterdam, time = time + pid * 1e-7, status = status * (2 - recur))
risk <- logitIPCW(Event(time, status) ~ node_positive + age, causes, cause = 1, time = 10)
keep("mets_risk", setNames(risk$se.coef, 1:3))
lost <- resmeanIPCW(Event(time, status) ~ node_positive, causes, cause = 1, time = 10,
                    cens.model = ~ strata(node_positive), model = "exp")
keep("mets_mean", setNames(lost$se.coef, 1:2))
lost <- resmeanIPCW(Event(time, status) ~ node_positive, causes, cause = 1, time = 10,
                    cens.model = ~ strata(node_positive), model = "lin")
keep("mets_identity", setNames(lost$se.coef, 1:2))
# With a number in the model the two equations differ, by more the more is censored before t0.
for (t0 in c(5, 10)) {
  lost <- resmeanIPCW(Event(time, status) ~ node_positive + age, causes, cause = 1, time = t0,
                      cens.model = ~ strata(node_positive), model = "lin")
  keep(paste0("mets_adjusted_", t0), setNames(lost$se.coef, 1:3))
}

# The product limit on the age scale, from 45 to 80, within each level of a factor.
late <- transform(aged[aged$time > 45, ], entry = pmax(entry, 45))
late$cause <- factor(late$status * (2 - late$recur))
limit <- function(case, curve, incidence) {
  times <- curve$time[curve$time <= 80]
  incidence <- incidence[curve$time <= 80]
  risk <- max(incidence)
  lost <- sapply(c(0.25, 0.5, 0.75), function(q) 80 - times[incidence > (1 - q) * risk][1])
  mean <- sum(diff(c(0, incidence)) * (80 - times))
  keep(case, setNames(c(risk, mean, lost), c("risk", "mean", "q0.25", "q0.5", "q0.75")), 80)
}
for (level in 1:3) {
  own <- late[as.integer(late$size) == level, ]
  curve <- survfit(Surv(entry, time, status) ~ 1, own)
  limit(paste0("limit_plain_", level), curve, 1 - curve$surv)
  curve <- survfit(Surv(entry, time, status) ~ 1, own, weights = w, id = pid)
  limit(paste0("limit_weights_", level), curve, 1 - curve$surv)
  curve <- survfit(Surv(entry, time, cause) ~ 1, own, id = pid)
  limit(paste0("limit_cause_", level), curve, curve$pstate[, 2])
}
write.csv(do.call(rbind, out), "reference.csv", row.names = FALSE, na = "", quote = 4)
