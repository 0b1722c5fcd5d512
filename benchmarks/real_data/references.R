# References for the study on real data. Each function describes the data `d` at the quantiles `TAUS`, with
# `coef` and `se` (a row a coefficient), `curve` and `curve_se` (the quantile of each row at level 0), and
# `effect_sd` (the standard deviations of the random effects). Where a second kind of error is as good as `se`,
# `least_se` is the smaller.
suppressMessages(library(quantreg))
TAUS <- c(0.1, 0.5, 0.9)

# The quantile regression of `residual` on X, and its covariance by resampling rows or whole clusters. A
# matrix of residuals gives the average of the regressions of its columns.
bootstrapped <- function(X, residual, tau, cluster = seq_len(nrow(X))) {
  solve <- function(rows) {
    one <- function(y) rq.fit(X[rows, , drop = FALSE], y[rows], tau, method = if (length(rows) > 2000) "fn" else "br")$coef
    tryCatch(rowMeans(matrix(apply(as.matrix(residual), 2, one), ncol(X))), error = function(e) rep(NA, ncol(X)))
  }
  members <- split(seq_len(nrow(X)), cluster)
  draws <- replicate(100, solve(unlist(sample(members, replace = TRUE), use.names = FALSE)))
  list(coef = solve(seq_len(nrow(X))), cov = cov(t(matrix(draws, ncol(X))), use = "complete.obs"))
}

# `at(tau)` gives the coefficients, their covariance and the curve. No error is taken below that of `least`.
tabulate_quantiles <- function(X, at, least = 0 * diag(ncol(X)), link = function(eta, tau) eta) {
  spread <- function(cov) sqrt(rowSums((X %*% cov) * X))
  parts <- lapply(TAUS, function(tau) {
    found <- at(tau)
    se <- pmax(spread(found$cov), spread(least))
    list(coef = setNames(found$coef, colnames(X)), se = sqrt(pmax(diag(found$cov), diag(least))),
         own_se = sqrt(diag(found$cov)), curve = link(found$curve, tau),
         curve_se = (link(found$curve + se, tau) - link(found$curve - se, tau)) / 2)
  })
  sapply(names(parts[[1]]), function(name) do.call(cbind, lapply(parts, `[[`, name)), simplify = FALSE)
}

# Canay's (2011) two steps: a model for the mean, then the quantile regression of its level-1 residuals.
two_steps <- function(X, coef, cov, level0, residual, effect_sd, ...) {
  at <- function(tau) {
    move <- bootstrapped(X, residual, tau)
    list(coef = coef + move$coef, cov = move$cov, curve = level0 + drop(X %*% move$coef))
  }
  c(tabulate_quantiles(X, at, as.matrix(cov), ...), list(effect_sd = effect_sd))
}

tangent <- function(curve, coef) {
  steps <- diag(1e-6 * pmax(abs(coef), 1e-3), length(coef))
  X <- apply(steps, 1, function(step) (curve(coef + step) - curve(coef - step)) / (2 * sum(step)))
  `colnames<-`(X, names(coef))
}

by_lmer <- function(formula) {
  fit <- lme4::lmer(formula, d)
  effect_sd <- unlist(lapply(lme4::VarCorr(fit), attr, "stddev"))
  X <- model.matrix(fit)
  found <- two_steps(X, lme4::fixef(fit), vcov(fit), predict(fit, re.form = NA), resid(fit), effect_sd)
  if (length(fit@flist) > 1) return(found)
  # lmer pools the variance between groups; where that differs between arms, a sandwich is rightly smaller.
  influence <- rowsum(X * resid(fit), fit@flist[[1]]) %*% as.matrix(vcov(fit)) / sigma(fit)^2
  c(found, list(least_se = pmin(found$se, pmax(found$own_se, sqrt(colSums(influence^2))))))
}

by_nlme <- function(...) {
  library(nlme)
  fit <- do.call(nlme, list(..., data = d, control = nlmeControl(maxIter = 200, returnObject = TRUE)))
  curve <- function(coef) {
    fit$coefficients$fixed <- coef
    as.numeric(predict(fit, d, level = 0))
  }
  effect_sd <- fit$sigma * sqrt(diag(as.matrix(fit$modelStruct$reStruct[[1]])))
  two_steps(tangent(curve, fixef(fit)), fixef(fit), vcov(fit), curve(fixef(fit)), as.numeric(resid(fit)), effect_sd)
}

by_gamm <- function(formula, group) {
  library(mgcv)
  fit <- gamm(formula, random = setNames(list(~1), group), data = d)
  effect_sd <- fit$lme$sigma * sqrt(as.matrix(fit$lme$modelStruct$reStruct[[group]])[1])
  X <- predict(fit$gam, type = "lpmatrix")
  found <- two_steps(X, coef(fit$gam), fit$gam$Vp, drop(X %*% coef(fit$gam)), as.numeric(resid(fit$lme)), effect_sd)
  linear <- seq_len(fit$gam$nsdf)
  modifyList(found, list(coef = found$coef[linear, , drop = FALSE], se = found$se[linear, , drop = FALSE]))
}

# The effects multiply the mean and average one, so half their variance joins the intercept.
by_glmer <- function(formula) {
  fit <- lme4::glmer(formula, d, poisson, nAGQ = 0)
  y <- lme4::getME(fit, "y")
  shift <- lme4::VarCorr(fit)[[1]][1] / 2
  coef <- lme4::fixef(fit) + shift * (names(lme4::fixef(fit)) == "(Intercept)")
  two_steps(model.matrix(fit), coef, vcov(fit), predict(fit, re.form = NA) + shift, log(pmax(y, 0.1) / fitted(fit)),
            numeric(), link = function(eta, tau) exp(eta))
}

by_rq <- function(formula, cluster = seq_len(nrow(d))) {
  X <- model.matrix(formula, d)
  tabulate_quantiles(X, function(tau) {
    found <- bootstrapped(X, model.response(model.frame(formula, d)), tau, cluster)
    c(found, list(curve = drop(X %*% found$coef)))
  })
}

by_jittered_rq <- function(formula, cluster = seq_len(nrow(d)), offset = 0) {
  X <- model.matrix(formula, d)
  y <- model.response(model.frame(formula, d))
  at <- function(tau) {
    found <- bootstrapped(X, replicate(20, log(pmax(y + runif(length(y)) - tau, 1e-5)) - offset), tau, cluster)
    c(found, list(curve = drop(X %*% found$coef) + offset))
  }
  tabulate_quantiles(X, at, link = function(eta, tau) ceiling(tau + exp(eta) - 1))
}

by_nlrq <- function(formula, cluster = seq_len(nrow(d)), ...) {
  start <- coef(nls(formula, d, ...))
  curve <- function(coef) as.numeric(eval(formula[[3]], c(as.list(coef), d)))
  tabulate_quantiles(tangent(curve, start), function(tau) {
    coef <- coef(nlrq(formula, d, start = as.list(start), tau = tau))
    residual <- eval(formula[[2]], d) - curve(coef)
    list(coef = coef, cov = bootstrapped(tangent(curve, coef), residual, tau, cluster)$cov, curve = curve(coef))
  })
}
