# Regenerates stored_fixest.csv: generalised models from R's fixest, iterated to the last digits.
# The data sets come with MASS.
#
#     Rscript tests/accuracy/stored_fixest.R > tests/accuracy/stored_fixest.csv

library(fixest)
setFixest_notes(FALSE)

bacteria <- transform(MASS::bacteria, ill = as.integer(y == "y"))
ships <- subset(MASS::ships, service > 0)
studies <- list(
  quine = list(Days ~ Sex | Age + Eth, MASS::quine, "poisson", "Age", NULL),
  ships = list(incidents ~ period | type + year, ships, "poisson", "type", ~ log(service)),
  logit = list(ill ~ week | ID, bacteria, "logit", "ID", NULL),
  probit = list(ill ~ week | ID, bacteria, "probit", "ID", NULL),
  cars = list(Price ~ Horsepower | Type + Origin, MASS::Cars93, Gamma("log"), "Type", NULL)
)

cat("study,estimator,term,nobs,estimate,std_error,p_value,deviance\n")
for (name in names(studies)) {
  study <- setNames(studies[[name]], c("model", "data", "family", "cluster", "offset"))
  refit <- function(start) {
    options <- list(study$model, study$data, study$family, offset = study$offset, etastart = start,
                    glm.iter = 200, glm.tol = 3e-13, fixef.tol = 3e-12, warn = FALSE)
    do.call(feglm, Filter(Negate(is.null), options))
  }
  # Each fit stops on the deviance, and starts the next nearer to the maximum.
  fit <- refit(NULL)
  for (again in 1:20) fit <- refit(fit$linear.predictors)
  for (estimator in c("iid", "hetero", "CRV1")) {
    vcov <- if (estimator == "CRV1") reformulate(study$cluster) else estimator
    table <- coeftable(fit, vcov = vcov)
    cat(sprintf("%s,%s,%s,%d,%.15g,%.15g,%.15g,%.15g\n", name, estimator, rownames(table),
                nobs(fit), table[, 1], table[, 2], table[, 4], deviance(fit)), sep = "")
  }
}
