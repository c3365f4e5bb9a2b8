# Writes the R files beside this script: Rscript write.R
cohort <- data.frame(
  t = c(1L, 0L, NA), age = c(61.5, NA, 40), smoker = c(TRUE, NA, FALSE),
  town = c("Besançon", NA, "Москва"), grade = factor(c("b", NA, "a"), c("b", "a")),
  seen = as.Date(c("2024-02-13", NA, "1969-12-31")),
  at = as.POSIXct(c("2024-02-13 12:30:00", NA, "2020-01-01 00:00:00"), tz = "UTC"),
  stay = as.difftime(c(1, 2, NA), units = "days"), row.names = c("p1", "p2", "p3")
)
cohort$z <- scale(c(1, 2, 3))
cohort$arm <- structure(
  c(0, 1, 9), labels = c(Treated = 0, Control = 1, Refused = 9), na_values = 9,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
saveRDS(cohort, "cohort.rds")
other <- structure(data.frame(a = 1:2), class = c("tbl_df", "tbl", "data.frame"))
count <- 3
save(cohort, other, count, file = "two.RData", compress = "xz")
save(other, count, file = "one.rda")
saveRDS(1:3, "vector.rds")
