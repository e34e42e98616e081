# One run of an R package's variable selection, under the priors of versus.py. Returns the PIPs.
# A normal job has its intercept projected out of X and y, so that every package counts n - 1.
for (name in c("BAS", "BoomSpikeSlab", "mombf")) {
  suppressMessages(require(name, character.only = TRUE)) # only those that are run must be there
}

with_mombf <- function(job) {
  is_normal <- job$family == "normal"
  x <- if (is_normal) job$X else cbind(1, job$X)
  # On standardised columns, each its own group, the second is N(0, 1). The intercept gets it too.
  slab <- if (is_normal) zellnerprior(tau = job$g) else groupzellnerprior(tau = job$g)
  fit <- modelSelection(
    y = job$y, x = x, family = job$family, center = FALSE, scale = FALSE, enumerate = FALSE,
    includevars = seq_len(ncol(x)) == ifelse(is_normal, 0, 1), niter = job$steps,
    priorCoef = slab, priorGroup = slab, priorDelta = modelbinomprior(job$h),
    priorVar = igprior(1e-6, 1e-6), method = ifelse(is_normal, "auto", "Laplace"), verbose = FALSE
  )
  tail(unname(fit$margpp), ncol(job$X))
}

with_bas <- function(job) {
  fit <- bas.lm(
    y ~ ., data.frame(y = job$y, job$X), prior = "g-prior", alpha = job$g,
    modelprior = Bernoulli(job$h), method = "MCMC", MCMC.iterations = job$steps,
    n.models = job$steps / 4
  )
  fit$probne0.MCMC[-1]
}

with_boom <- function(job) {
  p <- ncol(job$X)
  # Different seeds can give it the same draws, so each run also has its own order of columns.
  shuffled <- sample(p)
  job$X <- job$X[, shuffled]
  if (job$family == "normal") {
    x <- job$X
    # Its models get the weights of the flat prior on log sigma at 2 degrees of freedom, not at 0.
    prior <- SpikeSlabPrior(
      x, job$y, prior.df = 2, expected.r2 = 1 - 1e-9, prior.information.weight = nrow(x) / job$g,
      diagonal.shrinkage = 0, mean.y = 0, optional.coefficient.estimate = rep(0, p),
      prior.inclusion.probabilities = rep(job$h, p)
    )
    sampler <- lm.spike
  } else {
    x <- cbind(1, job$X)
    prior <- SpikeSlabGlmPriorDirect(
      rep(0, p + 1), diag(c(0.01, rep(1, p))), prior.inclusion.probabilities = c(1, rep(job$h, p))
    )
    class(prior) <- c("LogitPrior", "SpikeSlabGlmPrior", class(prior))
    prior$prior.success.probability <- mean(job$y > 0)
    sampler <- if (job$family == "binomial") logit.spike else poisson.spike
  }
  y <- job$y
  fit <- sampler(y ~ x - 1, niter = job$steps, prior = prior, ping = 0, seed = job$seed)
  tail(unname(colMeans(fit$beta[-seq_len(job$steps / 10), ] != 0)), p)[order(shuffled)]
}

answer <- function(job) {
  set.seed(job$seed)
  switch(job$peer,
    datafls = as.matrix(get(data("datafls", package = "BMS"))),
    mombf = with_mombf(job),
    BAS = with_bas(job),
    BoomSpikeSlab = with_boom(job)
  )
}
