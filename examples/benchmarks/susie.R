# susieR's credible sets for one locus, as positions counted from 0.
library(susieR)

answer <- function(job) {
  data <- list(z = job$z, R = job$ld, n = job$n, check_prior = FALSE)
  fit <- suppressWarnings(suppressMessages(do.call(susie_rss, c(data, job$options))))
  lapply(unname(fit$sets$cs), function(members) I(members - 1))
}
