# Times R on the tables that workflow.py wrote. Run by it as: workflow.R lmer|tmerge FOLDER
suppressMessages({
  library(survival)
  library(splines)
})
arguments <- commandArgs(TRUE)
table <- function(name) read.csv(file.path(arguments[2], paste0(name, ".csv")))
if (arguments[1] == "lmer") {
  suppressMessages(library(lme4))
  hdl <- transform(table("hdl"), t = days / 365.25)
  seconds <- system.time(lmer(hdl ~ bs(t, 8) * (age + male) + (t | id), hdl))[["elapsed"]]
  result <- list(seconds = seconds)
} else {
  visits <- table("visits")
  people <- table("people")
  flares <- table("flares")
  seconds <- system.time({
    rows <- tmerge(people[c("id", "age")], people, id = id, tstop = end)
    rows <- tmerge(rows, subset(visits, day > 0), id = id, visit = event(day))
    rows <- tmerge(rows, visits, id = id, last = tdc(day, y), seen = tdc(day, day))
    rows <- tmerge(rows, flares, id = id, begun = cumtdc(day), over = cumtdc(day + 60))
    following <- c(ifelse(diff(visits$id) == 0, visits$day[-1], Inf), Inf)
    for (gap in c(30, 180)) {
      rows <- tmerge(rows, visits[visits$day + gap < following, ], id = id, cut = tdc(day + gap, day))
    }
    fit <- coxph(
      Surv(tstart, tstop, visit) ~ last + age + I(begun > over) + cut(tstop - seen, c(0, 30, 180, Inf)),
      rows, ties = "breslow", timefix = FALSE
    )
  })[["elapsed"]]
  result <- list(seconds = seconds, coef = unname(coef(fit)))
}
cat(jsonlite::toJSON(result, digits = 12))
