# Regenerates stored_samples.csv: lags, samples and binned indicators from R's fixest.
# The data sets are those of the test, which writes them to a folder:
#
#     python tests/accuracy/test_samples_and_lags.py FOLDER
#     Rscript tests/accuracy/stored_samples.R FOLDER > tests/accuracy/stored_samples.csv

library(fixest)
setFixest_notes(FALSE)
setFixest_estimation(fixef.tol = 1e-11)

read <- function(name) read.csv(file.path(commandArgs(TRUE)[1], paste0(name, ".csv")))
castle <- read("castle")
grunfeld <- feols(inv ~ value + capital | firm, read("grunfeld"), fsplit = ~ I(year >= 1945),
                  cluster = ~firm)
fits <- list(
  bin = feols(l_homicide ~ i(rel, ref = c(-1, -1000), bin = list(`-4` = -10:-4, `3` = 3:4)) |
                sid + year, castle, cluster = ~sid),
  keep = feols(l_homicide ~ i(rel, keep = 0:2) | sid + year, castle, cluster = ~sid),
  ref2 = feols(l_homicide ~ i(cohort, i.post, ref = 10000, ref2 = 0) | sid + year, castle,
               cluster = ~sid),
  lags = feols(emp ~ l(wage, 0:2) + f(capital) + d(output) | firm + year, read("empluk"),
               panel.id = ~ firm + year, cluster = ~firm),
  fsplit = grunfeld[[1]], fsplit = grunfeld[[2]], fsplit = grunfeld[[3]]
)

cat("study,term,nobs,estimate,std_error,p_value\n")
for (at in seq_along(fits)) {
  table <- coeftable(fits[[at]])
  cat(sprintf('%s,"%s",%d,%.15g,%.15g,%.15g\n', names(fits)[at], rownames(table), nobs(fits[[at]]),
              table[, 1], table[, 2], table[, 4]), sep = "")
}
