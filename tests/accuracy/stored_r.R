# Regenerates stored_r.csv: standard errors from R's sandwich and clubSandwich packages, on lm()
# with explicit indicators. Both data sets come with sandwich.
#
#     Rscript tests/accuracy/stored_r.R > tests/accuracy/stored_r.csv

library(sandwich)
suppressMessages(library(clubSandwich))
data("PetersenCL", "InstInnovation", package = "sandwich")

with_weights <- function(d) {
  row <- seq_len(nrow(d)) - 1
  transform(d, w = 0.5 + (row * 7) %% 11 / 4, copies = 1 + (row * 5) %% 7 %/% 5 * 2)
}
studies <- list(
  petersen = list(
    data = transform(with_weights(PetersenCL)[1:600, ], unit = firm),
    model = y ~ x + factor(year), terms = "x"
  ),
  innovation = list(
    data = transform(with_weights(InstInnovation)[1:400, ], unit = as.character(company)),
    model = log(sales) ~ institutions + log(employment) + factor(unit) + factor(year),
    terms = c("institutions", "log(employment)")
  )
)

cat("study,weighting,estimator,term,estimate,std_error,df\n")
for (name in names(studies)) for (weighting in c("unweighted", "analytic", "frequency")) {
  study <- studies[[name]]
  d <- study$data
  d$year <- as.integer(as.character(d$year))
  if (weighting == "frequency") d <- d[rep(seq_len(nrow(d)), d$copies), ]
  # Singletons have leverage one, for which sandwich has no HC2 or HC3.
  d <- d[ave(d$year, d$unit, FUN = length) > 1, ]
  # Analytic weights are rows scaled by their square roots.
  root <- if (weighting == "analytic") sqrt(d$w) else 1
  design <- root * model.matrix(study$model, d)
  outcome <- root * model.response(model.frame(study$model, d))
  fit <- lm(outcome ~ 0 + design)
  at <- paste0("design", study$terms)

  report <- function(estimator, covariance, df = NA) {
    cat(sprintf("%s,%s,%s,%s,%.15g,%.15g,%s\n", name, weighting, estimator, study$terms,
                coef(fit)[at], sqrt(diag(as.matrix(covariance))[at]),
                ifelse(is.na(df), "", sprintf("%.15g", df))), sep = "")
  }
  report("iid", vcov(fit))
  for (type in c("HC0", "HC1", "HC2", "HC3")) report(type, vcovHC(fit, type))
  report("CRV1", vcovCL(fit, d$unit, type = "HC1"))
  report("two-way", vcovCL(fit, d[c("unit", "year")], type = "HC1", multi0 = FALSE)[at, at, drop = FALSE])
  bell_mccaffrey <- vcovCR(fit, d$unit, type = "CR2")
  report("CRV2", bell_mccaffrey, coef_test(fit, bell_mccaffrey, coefs = at)$df_Satt)
  units <- unique(d$unit)
  shifts <- sapply(units, function(u) {
    lm.fit(design[d$unit != u, ], outcome[d$unit != u])$coefficients[study$terms] - coef(fit)[at]
  })
  jackknife <- tcrossprod(matrix(shifts, length(at), dimnames = list(at, NULL)))
  report("CRV3", (length(units) - 1) / length(units) * jackknife)
  n <- nrow(d)
  periods <- length(unique(d$year))
  factor <- (n - 1) / (n - fit$rank) * periods / (periods - 1)
  report("DK", factor * vcovPL(fit, d$unit, d$year, lag = 2, adjust = FALSE))
}
