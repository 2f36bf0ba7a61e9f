# CR2 errors, Bell and McCaffrey's degrees of freedom and Tipton's joint test, from clubSandwich,
# and a domain's degrees of freedom, from survey. Run it in this folder:
#
#     Rscript make_small_sample.R
library(clubSandwich)
library(jsonlite)
library(survey)

# Those whose state at two years is known, so that nothing is censored.
gbsg <- read.csv("gbsg.csv")
gbsg$row <- seq_len(nrow(gbsg)) - 1
gbsg <- gbsg[(gbsg$status == 1 | gbsg$time > 730) & gbsg$row < 400, ]
gbsg$event <- gbsg$status * (gbsg$time <= 730)
gbsg$lost <- gbsg$event * (730 - gbsg$time)
# Fourteen made-up clusters of uneven size, and two variables that are constant within them.
gbsg$centre <- floor(sqrt(gbsg$row %% 196))
gbsg$arm <- gbsg$centre %% 2
gbsg$height <- gbsg$centre %% 5

figures <- function(fit, cluster) {
  cov <- vcovCR(fit, cluster = cluster, type = "CR2")
  each <- coef_test(fit, vcov = cov)
  joint <- Wald_test(fit, constrain_zero(2:3), vcov = cov, test = "HTZ")
  sum_of_two <- linear_contrast(fit, cov, matrix(seq_along(coef(fit)) %in% 2:3 + 0, 1))
  list(se = each$SE, df = each$df_Satt, pvalue = each$p_Satt,
       joint = c(joint$Fstat, joint$df_denom, joint$p_val),
       sum_of_two = c(sum_of_two$SE, sum_of_two$df))
}

both_ways <- function(formula, family, cluster) {
  fit <- glm(formula, family, gbsg, control = glm.control(1e-14, 100))
  # The last step of the fit, as a regression whose rows all have the same variance.
  root <- sqrt(weights(fit, "working"))
  x <- root * model.matrix(fit)
  y <- root * (fit$linear.predictors + residuals(fit, "working"))
  list(glm = figures(fit, cluster), scaled = figures(lm(y ~ 0 + x), cluster))
}

design <- read.csv("survey.csv")
design <- svydesign(~psu, strata = ~stratum, weights = ~w, data = design, nest = TRUE)

write_json(list(
  of_clusters = both_ways(event ~ arm + height, binomial, gbsg$centre),
  of_subjects = both_ways(event ~ arm + nodes + age, binomial, gbsg$centre),
  mean = both_ways(lost ~ arm + nodes + age, quasipoisson, gbsg$centre),
  no_clusters = both_ways(event ~ arm + nodes + age, binomial, gbsg$row),
  domain_df = c(degf(subset(design, stratum <= 5)),
                degf(subset(design, domain == 1)))
), "small_sample.json", digits = NA)
