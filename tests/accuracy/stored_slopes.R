# Regenerates stored_slopes.csv: models with slopes in the effects, from R's fixest.
#
#     Rscript tests/accuracy/stored_slopes.R > tests/accuracy/stored_slopes.csv

library(fixest)
setFixest_notes(FALSE)

chicks <- transform(as.data.frame(ChickWeight), Chick = as.integer(as.character(Chick)))
chicks <- transform(chicks, x = sqrt(Time) * (Diet == 3), square = Time^2, w = 1 + Chick %% 3)
studies <- c("Chick[Time]", "Chick[Time] + Time", "Time + Chick[[square]]", "Chick[Time, square]",
             "Chick + Diet[Time]")

cat("effects;estimator;nobs;k;estimate;std_error\n")
for (effects in studies) {
  model <- as.formula(paste("weight ~ x |", effects))
  fit <- feols(model, chicks, weights = ~w, fixef.tol = 3e-12, fixef.iter = 100000)
  for (estimator in c("iid", "hetero", "CRV1")) {
    errors <- vcov(fit, if (estimator == "CRV1") ~Chick else estimator, attr = TRUE)
    cat(sprintf("%s;%s;%d;%d;%.15g;%.15g\n", effects, estimator, nobs(fit), attr(errors, "df.K"),
                coef(fit), sqrt(errors[1, 1])))
  }
}
