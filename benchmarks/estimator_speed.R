# Times the ten mgcv fits and predictions that a 5-fold cross-fitted `gam` analysis needs, and nothing else.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
trial <- read.csv(arguments[1])
ten_fits <- function() {
  for (fold in unique(trial$fold)) for (arm in 0:1) {
    model <- gam(Y ~ s(X, bs = "cr") + Z, data = trial[trial$fold != fold & trial$treatment == arm, ])
    predict(model, trial[trial$fold == fold, ])
  }
}
for (run in seq_len(as.integer(arguments[2]))) {
  time <- system.time(ten_fits())
  cat(time[["elapsed"]], time[["user.self"]] + time[["sys.self"]], "\n")
}
