# Reference values from R, by routes that share no code with the package.
# From the repository's root: Rscript tests/reference/pbcseq.R
library(survival)
library(splines)

d <- read.csv("data/pbcseq.csv")
d <- d[order(d$id, d$day), ]
d$y <- log(d$bili)
d$male <- as.numeric(d$sex == "m")
final <- !duplicated(d$id, fromLast = TRUE)
d$stop <- ifelse(final, d$futime, c(d$day[-1], NA))
d$visit <- as.numeric(!final)
d$dropout <- as.numeric(final & d$status > 0)
d$count <- ave(d$day, d$id, FUN = seq_along)
span <- c(0, max(d$futime))
times <- c(200, 1500, 3500)
tight <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 50)

cox <- function(formula, ties) {
  plain <- coxph(formula, d, ties = ties, control = tight, model = TRUE)
  robust <- coxph(formula, d, ties = ties, control = tight, cluster = id)
  list(fit = plain, values = list(
    coef = coef(plain), se_model = sqrt(diag(vcov(plain))), se = sqrt(diag(vcov(robust))),
    loglik = plain$loglik[2],
    martingale = rowsum(resid(plain), d$id)[1:20],
    schoenfeld_squares = colSums(resid(plain, "schoenfeld")^2),
    chisq = cox.zph(plain, transform = "identity")$table[, "chisq"]
  ))
}
visits <- Surv(day, stop, visit) ~ y + age + male
breslow <- cox(visits, "breslow")
stratified <- Surv(day, stop, visit) ~ albumin + count + age + strata(trt)

base <- basehaz(breslow$fit, centered = FALSE)
jumps <- diff(c(0, base$hazard))
h <- 0.1 * diff(span) * sum(d$visit)^(-1 / 5)
smooth <- function(t) sum(0.75 * pmax(1 - ((t - base$time) / h)^2, 0) * jumps) / h
risk <- exp(drop(cbind(d$y, d$age, d$male) %*% coef(breslow$fit)))
w <- 1 / (sapply(d$stop[!final], smooth) * risk[!final])
d$w <- 1
d$w[which(!final) + 1] <- w / mean(w)

dropout <- cox(Surv(day, stop, dropout) ~ y + age + male, "breslow")
leaving <- basehaz(dropout$fit, centered = FALSE)
through <- stepfun(leaving$time, c(0, leaving$hazard))
hazard <- exp(drop(cbind(d$y, d$age, d$male) %*% coef(dropout$fit)))
whole <- hazard * (through(d$stop) - through(d$day))
# Days are whole, so half a day earlier is "just before".
before <- ave(whole, d$id, FUN = cumsum) - hazard * (through(d$stop) - through(d$stop - 0.5))
censoring <- rep(1, nrow(d))
censoring[which(!final) + 1] <- exp(before[!final])

basis <- function(t) bs(t, knots = c(800, 2200), Boundary.knots = span, intercept = TRUE)
z <- cbind(basis(d$day), basis(d$day) * d$age, basis(d$day) * d$male)
at <- diag(3) %x% basis(times)
curves <- function(y, family, weights = d$w, offset = rep(0, nrow(d))) {
  fit <- glm(y ~ 0 + z, family, weights = weights, offset = offset, epsilon = 1e-15, maxit = 200)
  fit <- update(fit, start = coef(fit)) # so that the working weights are those of the solution
  v <- sandwich::vcovCL(fit, d$id, type = "HC0", cadjust = FALSE)
  list(estimate = drop(at %*% coef(fit)), se = sqrt(diag(at %*% v %*% t(at))))
}

d$r <- resid(lm(d$y ~ 0 + z))
pairs <- merge(d[c("id", "day", "r")], d[c("id", "day", "r")], by = "id")
pairs <- pairs[pairs$day.x != pairs$day.y, ]
surface <- outer(times, times, Vectorize(function(s, t) {
  k <- dnorm((pairs$day.x - s) / 400) * dnorm((pairs$day.y - t) / 400)
  coef(lm(I(r.x * r.y) ~ I(day.x - s) + I(day.y - t), pairs, weights = k))[1]
}))

d$u <- d$day / span[2]
mixed <- nlme::lme(y ~ u * age, d, ~ u | id, method = "ML",
                   control = nlme::lmeControl(tolerance = 1e-10, msTol = 1e-10))

jsonlite::write_json(list(
  versions = paste(R.version.string, "survival", packageVersion("survival")),
  times = times,
  breslow = breslow$values, efron = cox(visits, "efron")$values,
  strata_breslow = cox(stratified, "breslow")$values,
  strata_efron = cox(stratified, "efron")$values,
  dropout = dropout$values,
  cumulative_baseline = base$hazard[findInterval(times, base$time)],
  weights = d$w[seq(1, nrow(d), 20)], censoring_weights = censoring[seq(1, nrow(d), 20)],
  gaussian = curves(d$y, gaussian()),
  binomial = curves(as.numeric(d$bili > 2), quasibinomial()),
  poisson = curves(round(d$ast), quasipoisson(), offset = log(d$protime)),
  gamma = curves(d$albumin, Gamma("log")),
  surface = surface,
  mixed = list(fixed = nlme::fixef(mixed), noise_variance = mixed$sigma^2,
               covariance = c(nlme::getVarCov(mixed)))
), "tests/reference/pbcseq.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)
