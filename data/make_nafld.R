# Exports the NAFLD tables of R's survival package. Of the tests, two are kept.
library(survival)
tables <- list(nafld1 = nafld1, nafld2 = subset(nafld2, test %in% c("hdl", "sbp")), nafld3 = nafld3)
for (name in names(tables)) {
  file <- xzfile(paste0(name, ".csv.xz"), "w", compression = 9)
  write.csv(tables[[name]], file, row.names = FALSE, quote = FALSE)
  close(file)
}
