# Times what an R user would assemble. Run by speed.py as: peers.R FOLDER DRAWS
# The risk intervals and the weights are handed over ready-made, and are not timed.
suppressMessages({
  library(survival)
  library(mgcv)
})
arguments <- commandArgs(TRUE)
draws <- as.integer(arguments[2])
risk <- read.csv(file.path(arguments[1], "intervals.csv"), colClasses = "numeric")
visits <- read.csv(file.path(arguments[1], "visits.csv"), colClasses = "numeric")
timed <- function(work) system.time(work())[["elapsed"]]

seconds <- list(coxph = timed(function() {
  cox <<- coxph(Surv(start, stop, event) ~ last + x1 + x2, risk, ties = "breslow", timefix = FALSE)
}))
formula <- y ~ s(time, bs = "ps") + s(time, by = x1, bs = "ps") + s(time, by = x2, bs = "ps")
if (draws > 0) {
  seconds$gam <- timed(function() curves <<- gam(formula, data = visits, weights = w))
  seconds$refits <- timed(function() {
    setup <- gam(formula, data = visits, weights = w, sp = curves$sp, fit = FALSE)
    for (draw in seq_len(draws)) {
      setup$w <- visits$w * 2 * rbinom(max(visits$id) + 1, 1, 0.5)[visits$id + 1]
      gam(G = setup)
    }
  })
} else {
  seconds$bam <- timed(function() {
    curves <<- bam(formula, data = visits, weights = w, discrete = TRUE)
  })
}
at <- function(x1, x2) as.vector(predict(curves, data.frame(time = 1:9, x1 = x1, x2 = x2)))
cat(jsonlite::toJSON(list(
  seconds = seconds, coef = unname(coef(cox)),
  curves = rbind(at(0, 0), at(1, 0) - at(0, 0), at(0, 1) - at(0, 0)),
  versions = sprintf("R %s, survival %s, mgcv %s", getRversion(), packageVersion("survival"),
                     packageVersion("mgcv"))
), digits = 12, auto_unbox = TRUE))
