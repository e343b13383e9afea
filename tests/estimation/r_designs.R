# Writes r_designs.json: R's model matrices for the formulas below, on every 61st row of the reference trial.
# Run from the project's root: Rscript tests/estimation/r_designs.R
library(splines)
table <- read.csv("tests/data/reference/trial.csv")[seq(1, 1800, by = 61), ]
formulas <- c(
  "(t + X + Z)^2 - t:Z", "X:t + t", "site * X", "X:site", "site / X", "0 + site + factor(Z)", "site:factor(Z) - 1",
  "site * factor(Z)", "X + factor(Z):site", "poly(X, 3)", "poly(t, 2, raw = TRUE) * site", "bs(X, df = 5)",
  "bs(t, knots = c(10, 20), degree = 2)", "bs(X, degree = 1, df = 3)", "0 + bs(t, df = 5, intercept = TRUE)", "ns(X, 4)",
  "ns(X)", "ns(t, df = 3, Boundary.knots = c(5, 25))", "scale(X) + scale(t, center = FALSE)",
  "log(t) + log(t, 2) + sqrt(abs(X)) + exp(-X^2)", "I(-t^2 + 2^-Z * t %% 7 - t %/% 7)", "I(X - mean(X)) + I(t / sd(t))",
  "I(X > 0 & !Z | t <= 3) + I(site == 'north') + I(site %in% c('east', 'west'))", "relevel(factor(site), ref = 'north')",
  "factor(Z, levels = c(1, 0))", "ifelse(X > 0, t, -1) + pmin(t, 7) + round(X, 1) + sinpi(t / 7)"
)
# One weighted sum of each column stands for the column.
weights <- cos(seq_len(nrow(table)))
lines <- sapply(formulas, function(text) {
  sums <- weights %*% suppressWarnings(model.matrix(as.formula(paste("~", text)), table))
  sprintf('  "%s": [%s]', text, paste(sprintf("%.13g", sums), collapse = ", "))
})
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "tests/estimation/r_designs.json")
