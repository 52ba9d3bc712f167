# Prints stored_staggered.csv. It needs fixest, did2s, didimputation and causaldata.
library(fixest)
setFixest_estimation(fixef.tol = 1e-11)
castle <- as.data.frame(causaldata::castle)[c("sid", "year", "post", "l_homicide")]
castle$cohort <- ave(ifelse(castle$post == 1, castle$year, 10000), castle$sid, FUN = min)
castle$rel <- ifelse(castle$cohort == 10000, -1000, castle$year - castle$cohort)
castle$g0 <- ifelse(castle$cohort == 10000, 0, castle$cohort)

cat("case,term,estimate,std_error\n")
show <- function(case, term, estimate, error) {
  cat(sprintf("%s,%s,%.15g,%.15g\n", case, term, estimate, error), sep = "")
}
show_table <- function(case, table) show(case, rownames(table), table[, 1], table[, 2])

fits <- list(
  sunab = feols(l_homicide ~ sunab(cohort, year) | sid + year, castle, cluster = ~sid),
  sunab_binned = feols(
    l_homicide ~ sunab(cohort, year, bin.rel = list(`-5` = -10:-5, `3` = 3:4)) | sid + year,
    castle,
    cluster = ~sid
  )
)
for (name in names(fits)) {
  for (by in c("period", "att", "cohort")) show_table(paste(name, by), aggregate(fits[[name]], by))
  show_table(paste(name, "cells"), summary(fits[[name]], agg = FALSE)$coeftable)
}

impute <- function(case, ...) {
  table <- didimputation::did_imputation(castle, "l_homicide", "g0", "year", "sid", ...)
  show(case, table$term, table$estimate, table$std.error)
}
impute("bjs_static")
impute("bjs_event", horizon = TRUE, pretrends = -3:-1)

two_stage <- function(second) {
  coeftable(did2s::did2s(castle, "l_homicide", ~ 0 | sid + year, second, "post", "sid", verbose = FALSE))
}
show_table("did2s_static", two_stage(~ i(post, ref = 0)))
show_table("did2s_event", two_stage(~ i(rel, ref = c(-1, -1000))))
