# Writes the reference results beside this script: Rscript write.R
# It needs MatchIt, Matching, survival, cmprsk, sandwich, survey and mice.
suppressPackageStartupMessages({
  library(MatchIt); library(survival); library(sandwich); library(survey)
})
save <- function(rows, name) write.csv(do.call(rbind, rows), name, row.names = FALSE)
cohort <- read.csv("cohort.csv")
balanced <- treated ~ age + bmi + sbp + smoker

# ---- Pairs, weights, balance and effects
# MatchIt 4.5.1 misses nearest neighbours on a propensity, so the score is given as a covariate, with
# the rows in the order in which they choose. That gives what 4.7.2 gives on it as a propensity.
ranked <- cohort[order(-cohort$score), ]
on_score <- function(...) matchit(treated ~ score, ranked, distance = "euclidean", m.order = "data", ...)
cases <- list(
  score_replace = on_score(replace = TRUE),
  score_replace_k3 = on_score(replace = TRUE, ratio = 3),
  score_no_replace = on_score(),
  score_no_replace_k2_caliper = on_score(ratio = 2, caliper = c(score = 0.2)),
  score_exact_site = on_score(replace = TRUE, exact = ~site),
  score_age_caliper = on_score(replace = TRUE, caliper = c(age = 2), std.caliper = FALSE),
  score_atc = on_score(replace = TRUE, estimand = "ATC"),
  mahalanobis_replace = matchit(balanced, ranked, distance = "mahalanobis", replace = TRUE)
)
for_each_case <- function(name, rows) {
  save(lapply(names(cases), function(case) data.frame(case, rows(cases[[case]]))), name)
}
for_each_case("matchit_pairs.csv", function(m) {
  matched <- m$match.matrix[order(as.integer(rownames(m$match.matrix))), , drop = FALSE]
  na.omit(data.frame(unit = rep(cohort$id[as.integer(rownames(matched))], each = ncol(matched)),
                     match = cohort$id[as.integer(t(matched))]))
})
for_each_case("matchit_weights.csv", function(m) data.frame(id = cohort$id, weight = m$weights[rownames(cohort)]))
for_each_case("matchit_balance.csv", function(m) {
  found <- summary(m, addlvariables = ranked[all.vars(balanced)[-1]])
  covariate <- all.vars(balanced)[-1]
  after <- found$sum.matched[covariate, ]
  data.frame(covariate, smd_before = found$sum.all[covariate, "Std. Mean Diff."],
             smd_after = after[, "Std. Mean Diff."], variance_ratio_after = after[, "Var. Ratio"],
             ks_after = after[, "eCDF Max"])
})
for_each_case("matchit_effects.csv", function(m) {
  ess <- tapply(m$weights, ranked$treated, function(w) sum(w)^2 / sum(w^2))
  data.frame(difference = coef(lm(y ~ treated, ranked, weights = m$weights))[[2]],
             ess_treated = ess[["1"]], ess_control = ess[["0"]])
})
save(Map(function(estimand, k) {
  m <- Matching::Match(cohort$y, cohort$treated, cohort$score, estimand = toupper(estimand), M = k,
                       Var.calc = 1, distance.tolerance = 0)
  data.frame(estimand, k, estimate = drop(m$est), se = m$se)
}, rep(c("att", "atc", "ate"), each = 2), c(1, 3)), "abadie_imbens.csv")

# ---- Subclasses, on a probability
save(lapply(c("ATT", "ATC", "ATE"), function(estimand) {
  m <- matchit(balanced, cohort, distance = plogis(cohort$score), method = "subclass",
               subclass = 6, estimand = estimand)
  data.frame(estimand = tolower(estimand), id = cohort$id, subclass = m$subclass, weight = m$weights)
}), "matchit_subclass.csv")

# ---- More columns for the same units
set.seed(1)
n <- nrow(cohort)
more <- data.frame(id = cohort$id, hospital = sample(40, n, TRUE), w = round(exp(rnorm(n, 0, 0.5)), 3))
frailty <- 0.03 * (cohort$age - mean(cohort$age)) + rnorm(40, 0, 0.3)[more$hospital]
ends <- cbind(runif(n, 5, 60), rexp(n, exp(frailty - 0.4 * cohort$treated) / 30), rexp(n, 1 / 80))
more$days <- ceiling(apply(ends, 1, min))  # whole days, so that there are ties
more$cause <- apply(ends, 1, which.min) - 1
more$died <- as.integer(more$cause == 1)
more$visits <- rpois(n, more$days * exp(frailty + 0.3 * cohort$treated) / 10)
write.csv(more, "follow_up.csv", row.names = FALSE)
everyone <- cbind(cohort, more[-1])[rownames(ranked), ]
horizon <- 20

# Each row's part in the error of the risk at the horizon, or of the time lost up to it.
curve_parts <- function(data, competing) {
  status <- if (competing) factor(data$cause) else data$died
  fit <- survfit(Surv(data$days, status) ~ 1, weights = data$weights, id = data$id, influence = TRUE)
  risk <- if (competing) fit$pstate[, 2] else 1 - fit$surv
  parts <- if (competing) data$weights * fit$influence.pstate[, -1, 2] else -fit$influence.surv
  errors <- if (competing) fit$std.err[, 2] else fit$std.err
  stopifnot(isTRUE(all.equal(unname(sqrt(colSums(parts^2))), unname(errors))))
  last <- max(which(fit$time <= horizon))
  widths <- diff(c(fit$time[1:last], horizon))
  list(risk = risk[last], lost = sum(risk[1:last] * widths),
       risk_parts = parts[, last], lost_parts = drop(parts[, 1:last] %*% widths))
}

results <- list()
note <- function(case, variance, name, estimate, se = NA) {
  results[[length(results) + 1]] <<- data.frame(case, variance, name, estimate, se, row.names = NULL)
}
for (case in c("score_no_replace", "score_no_replace_k2_caliper", "score_replace", "score_replace_k3")) {
  m <- cases[[case]]
  data <- match.data(m, data = everyone, distance = "distance_")
  data <- data[order(data$treated, data$id), ]
  entries <- get_matches(m, data = everyone, distance = "distance_", id = "row_")
  entry <- match(entries$id, data$id)
  share <- entries$weights / ave(entries$weights, entries$id, FUN = sum)
  squares <- function(parts, by) sum(tapply(parts, by, sum)^2, na.rm = TRUE)
  errors <- list(
    # By set and by unit (Austin and Cafri, 2020). Without replacement that is by set alone.
    sets = function(p) sqrt(squares(p[entry] * share, entries$subclass) + sum(p^2) - sum((p[entry] * share)^2)),
    cluster = function(p) sqrt(squares(p, data$hospital))
  )
  cox <- coxph(Surv(days, died) ~ treated, data, weights = weights, cluster = hospital)
  note(case, "cluster", "log_hazard_ratio", coef(cox), sqrt(vcov(cox)[1]))
  if (is.null(data$subclass)) {
    note(case, "sets", "log_hazard_ratio", coef(cox), errors$sets(residuals(cox, "dfbeta", weighted = TRUE)))
  } else {
    cox <- coxph(Surv(days, died) ~ treated, data, weights = weights, cluster = subclass)
    note(case, "sets", "log_hazard_ratio", coef(cox), sqrt(vcov(cox)[1]))
  }
  for (competing in c(FALSE, TRUE)) {
    arms <- lapply(split(data, data$treated), curve_parts, competing)
    for (variance in names(errors)) for (scale in c("risk", "lost")) {
      parts <- paste0(scale, "_parts")
      note(case, variance, paste0(scale, if (competing) "_competing"), arms[[2]][[scale]] - arms[[1]][[scale]],
           errors[[variance]](c(-arms[[1]][[parts]], arms[[2]][[parts]])))
    }
  }
  controls <- data[data$treated == 0, ]
  for (variance in c("sets", "cluster")) {
    fit <- survfit(Surv(days, died) ~ 1, controls, weights = weights, robust = TRUE,
                   cluster = if (variance == "sets") controls$id else controls$hospital)
    at <- summary(fit, times = horizon)
    note(case, variance, "control_survival", at$surv, fit$std.err[max(which(fit$time <= horizon))])
  }
  if (case == "score_no_replace") {
    incidence <- cmprsk::timepoints(cmprsk::cuminc(data$days, data$cause, data$treated), horizon)$est
    note(case, "sets", "cuminc_difference", incidence["1 1", ] - incidence["0 1", ])
    note(case, "sets", "zph_p", cox.zph(coxph(Surv(days, died) ~ treated, data))$table[1, "p"])
  }
  tight <- glm.control(epsilon = 1e-13)
  models <- list(
    difference = lm(y ~ treated, data, weights = weights),
    log_odds_ratio = glm(died ~ treated, quasibinomial, data, weights = weights, control = tight),
    log_rate_ratio = glm(visits ~ treated + offset(log(days)), quasipoisson, data, weights = weights, control = tight)
  )
  for (name in names(models)) {
    fit <- models[[name]]
    se <- function(by) sqrt(vcovCL(fit, cluster = by, type = "HC0")[2, 2])
    note(case, "cluster", name, coef(fit)[2], se(data$hospital))
    note(case, "sets", name, coef(fit)[2], if (is.null(data$subclass)) NA else se(data$subclass))
  }

  # A survey. A focal unit passes its weight on, and a match's own counts among its 20 neighbours'.
  pool <- everyone[everyone$treated == 0, ]
  pairs <- entries[entries$treated == 0, ]
  unit_weight <- with(entries[entries$treated == 1, ], w[match(pairs$subclass, subclass)])
  lent <- tapply(unit_weight / ave(unit_weight, pairs$subclass, FUN = length), pairs$id, sum)
  usual <- sapply(controls$score, function(score) mean(pool$w[order(abs(pool$score - score))[1:20]]))
  data$final <- c(lent[as.character(controls$id)] * controls$w / usual, data$w[data$treated == 1])
  data$final <- data$final / ave(data$final, data$treated)
  for (variance in c("survey", "survey_cluster")) {
    design <- svydesign(if (variance == "survey") ~1 else ~hospital, weights = ~final, data = data)
    fit <- svyglm(y ~ treated, design)
    note(case, variance, "difference", coef(fit)[2], SE(fit)[2])
    fit <- svycoxph(Surv(days, died) ~ treated, design)
    note(case, variance, "log_hazard_ratio", coef(fit), SE(fit))
  }
}
save(results, "inference.csv")

# ---- Rubin's rules
estimates <- c(1.02, 1.31, 0.88, 1.19, 1.05)
errors <- c(0.30, 0.33, 0.29, 0.31, 0.35)
pooled <- mice::pool.scalar(estimates, errors^2, n = 61, k = 1)
save(list(data.frame(estimates, errors, freedom = 60, estimate = pooled$qbar, se = sqrt(pooled$t),
                     ci_high = pooled$qbar + qt(0.975, pooled$df) * sqrt(pooled$t))), "mice.csv")
