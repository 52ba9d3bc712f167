# Prints stored_alpaca.csv. It needs the packages alpaca (0.3.5) and wooldridge.
library(alpaca)
data(wagepan, package = "wooldridge")

tight <- feglmControl(dev.tol = 1e-14, center.tol = 1e-14, iter.max = 200)
values <- function(family) {
  fit <- feglm(union ~ married + lwage | nr + year, wagepan, binomial(family), control = tight)
  corrected <- biasCorr(fit)
  effects <- getAPEs(fit)
  data.frame(
    family = family,
    term = names(coef(fit)),
    corrected = coef(corrected),
    corrected_se = sqrt(diag(vcov(corrected))),
    corrected_l1 = coef(biasCorr(fit, L = 1L)),
    ape = effects$delta,
    ape_se = sqrt(diag(effects$vcov)),
    ape_corrected = getAPEs(corrected)$delta
  )
}
write.csv(rbind(values("logit"), values("probit")), row.names = FALSE, quote = FALSE)
