# Cox models of HDL tests in the NAFLD cohort, on rows from tmerge. Writes nafld.json.
library(survival)
hdl <- subset(nafld2, test == "hdl")
hdl <- hdl[!duplicated(hdl[c("id", "days")]), ]
hdl <- hdl[order(hdl$id, hdl$days), ]
people <- transform(nafld1, stop = pmin(futime, 3650))
hdl$before <- ave(hdl$value, hdl$id, FUN = function(v) c(NA, head(v, -1)))
hdl$mean <- ave(hdl$value, hdl$id, FUN = function(v) cumsum(v) / seq_along(v))
hdl$following <- ave(hdl$days, hdl$id, FUN = function(d) c(d[-1], Inf))
diabetes <- subset(nafld3, event == "diabetes")

rows <- tmerge(people[c("id", "age", "male")], people, id = id, tstop = stop)
rows <- tmerge(rows, subset(hdl, days > 0), id = id, visit = event(days))
rows <- tmerge(rows, hdl, id = id, last = tdc(days, value), before = tdc(days, before),
               mean = tdc(days, mean), seen = tdc(days, days), tests = cumtdc(days),
               expired = cumtdc(days + 730))
rows <- tmerge(rows, diabetes, id = id, diabetes = cumtdc(days))
rows <- tmerge(rows, nafld3, id = id, events = cumtdc(days), old = cumtdc(days + 180))
gaps <- c(91, 274, 456)
anchors <- rbind(hdl[c("id", "days")], data.frame(id = people$id, days = 0))
for (gap in gaps) rows <- tmerge(rows, anchors, id = id, cut = tdc(days + gap, days))
rows <- survSplit(Surv(tstart, tstop, visit) ~ ., rows, cut = 1825, episode = "period")
rows <- within(rows, {
  gap <- cut(tstop - ifelse(is.na(seen), 0, seen), c(0, gaps, Inf))
  last[is.na(last)] <- 50
  before[is.na(before)] <- 50
  mean[is.na(mean)] <- 50
})
fit <- coxph(
  Surv(tstart, tstop, visit) ~ last + before + mean + I(tests - expired) + I(diabetes > 0) +
    I(events - old) + gap + age + male + I(age * (period == 2)),
  rows, ties = "breslow", cluster = id, control = coxph.control(eps = 1e-11)
)
jsonlite::write_json(
  list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), terms = names(coef(fit)),
       events = fit$nevent, survival = as.character(packageVersion("survival"))),
  "nafld.json", digits = 12, auto_unbox = TRUE, pretty = TRUE
)
