# Writes pooled.json, survey.csv and survey.json, from R's mice, mitml and survey.
# Usage, in this folder: Rscript make_pooled_and_survey.R
suppressMessages({library(survey); library(survival)})
set.seed(1)
save_json <- function(x, name) {
  writeLines(jsonlite::toJSON(x, digits = I(15), auto_unbox = TRUE, null = "null"), name)
}

# Made-up estimates and covariances of four coefficients, pooled in every way.
pooled <- function(m, df) {
  names <- paste0("b", 1:4)
  qhat <- matrix(c(1, 0.3, -0.2, 0.1) + rnorm(4 * m, sd = 0.06), 4, dimnames = list(names))
  uhat <- round(rWishart(m, 40, diag(0.01, 4) + 0.002) / 40, 6)
  dimnames(uhat) <- list(names, names, NULL)
  one <- sapply(1:4, function(j) {
    with(mice::pool.scalar(qhat[j, ], uhat[j, j, ], n = df + 1), c(qbar, sqrt(t), df, r / (1 + r)))
  })
  # testConstraints calls these on numerical derivatives, which are right only to 7 digits.
  shown <- function(test) with(test, c(F, k, v, pf(F, k, v, lower.tail = FALSE)))
  d1 <- function(df) shown(mitml:::.D1(qhat[-1, ], uhat[-1, -1, ], df))
  wald <- sapply(1:m, function(j) qhat[-1, j] %*% solve(uhat[-1, -1, j], qhat[-1, j]))
  # A survey's three constraints cost it two degrees of freedom.
  list(df = if (is.finite(df)) df, estimates = t(qhat), covariances = aperm(uhat, c(3, 1, 2)),
       coefficients = t(one), d1 = d1(if (is.finite(df)) df - 2),
       d2 = shown(mitml:::.D2(wald, 3)))
}
save_json(list(pooled(2, Inf), pooled(5, Inf), pooled(12, Inf), pooled(6, 30)), "pooled.json")

# Twelve strata of two to four PSUs. The domain leaves two PSUs empty.
psus <- do.call(rbind, lapply(1:12, function(h) data.frame(stratum = h, psu = 1:(2 + h %% 3))))
psus$effect <- rnorm(nrow(psus), sd = 0.3) + (psus$stratum - 6) / 10
d <- psus[rep(seq_len(nrow(psus)), each = 30), ]
n <- nrow(d)
d$arm <- rbinom(n, 1, 0.4)
d$x <- round(rnorm(n), 2)
d$w <- round(runif(n, 1, 3) * (1 + d$stratum %% 2), 1)
d$event <- round(rexp(n, exp(d$effect + 0.4 * d$arm + 0.3 * d$x) / 14), 3) + 0.0001
d$end <- round(runif(n, 1, 25), 3)
d$domain <- as.numeric(d$x > -1 & !(d$stratum <= 2 & d$psu == 1))
d$effect <- NULL
write.csv(d, "survey.csv", row.names = FALSE, quote = FALSE)

d$risk <- as.numeric(d$event <= 10)
d$lost <- pmax(10 - d$event, 0)
whole <- svydesign(~ psu, strata = ~ stratum, weights = ~ w, nest = TRUE, data = d)
figures <- function(design, rows) {
  both <- function(fit) list(estimate = unname(coef(fit)), se = unname(unlist(SE(fit))))
  model <- function(formula, family) {
    both(svyglm(formula, design, family = family, control = list(epsilon = 1e-13)))
  }
  # With censoring, the jackknife of the weighted Kaplan-Meier risk.
  jackknife <- withReplicates(as.svrepdesign(whole, "JKn"), function(weights, data) {
    data$w <- weights
    curve <- survfit(Surv(pmin(event, end), event <= end) ~ 1, data[rows & weights > 0, ],
                     weights = w)
    1 - summary(curve, times = 10)$surv
  })
  list(means = both(svyby(~ risk + lost, ~ arm, design, svymean)),
       fit_risk = model(risk ~ arm + x, quasibinomial()),
       fit_mean = model(lost ~ arm + x, quasipoisson()),
       totals = unname(vcov(svytotal(~ risk + lost, design))), censored = both(jackknife))
}
no_psus <- svydesign(~ 1, strata = ~ stratum, weights = ~ w, data = d)
save_json(list(df = degf(whole), whole = figures(whole, TRUE),
               domain = figures(subset(whole, domain == 1), d$domain == 1),
               no_psus = list(df = degf(no_psus), se = unname(SE(svymean(~ risk + lost, no_psus))))),
          "survey.json")
