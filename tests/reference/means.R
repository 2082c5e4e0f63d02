# Standardised means on the PBC data by direct g-computation, with errors by the delta method
# from numerical derivatives and a clustered sandwich. Writes means.json.
library(splines)
d <- transform(survival::pbcseq, high = as.numeric(bili > 2))
people <- d[!duplicated(d$id), ]
times <- c(0, 1000, 3000)
standardised <- function(formula, family) {
  fit <- glm(formula, family, d, control = list(epsilon = 1e-13))
  V <- sandwich::vcovCL(fit, cluster = d$id, type = "HC0", cadjust = FALSE)
  at <- function(beta, level, time) {
    new <- transform(people, sex = factor(level, levels(d$sex)), day = time)
    mean(family$linkinv(model.matrix(delete.response(terms(fit)), new) %*% beta))
  }
  with_error <- function(f) {
    slope <- sapply(seq_along(coef(fit)), function(k) {
      h <- replace(0 * coef(fit), k, 1e-4 * sqrt(V[k, k]))
      (f(coef(fit) + h) - f(coef(fit) - h)) / (2 * h[k])
    })
    c(f(coef(fit)), sqrt(slope %*% V %*% slope))
  }
  each_time <- function(f) t(sapply(times, function(t) with_error(function(b) f(b, t))))
  odds <- function(p) p / (1 - p)
  grid <- (1:300 - 0.5) * 10
  list(
    f = each_time(function(b, t) at(b, "f", t)),
    difference = each_time(function(b, t) at(b, "m", t) - at(b, "f", t)),
    ratio = each_time(function(b, t) at(b, "m", t) / at(b, "f", t)),
    odds_ratio = if (family$family == "binomial")
      each_time(function(b, t) odds(at(b, "m", t)) / odds(at(b, "f", t))),
    slope = sapply(times[-1], function(t) at(coef(fit), "f", t + 0.5) - at(coef(fit), "f", t - 0.5)),
    average = mean(sapply(grid, function(t) at(coef(fit), "f", t)))
  )
}
right <- ~ bs(day, degree = 2, Boundary.knots = c(0, 5225)) * (log(age) + sex)
jsonlite::write_json(list(
  times = times,
  gaussian = standardised(update(right, bili ~ .), gaussian()),
  binomial = standardised(update(right, high ~ .), binomial()),
  gamma = standardised(update(right, bili ~ .), Gamma("log"))
), "means.json", digits = 12, null = "null")
