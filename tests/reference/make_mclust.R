# mclust's fits with its default prior and with noise, from given starts. Run here: Rscript make_mclust.R
suppressMessages(library(mclust))
set.seed(1)
# Groups of unequal sizes, since the prior weighs more on a small one.
rows <- c(1:50, 51:85, 101:120)
flowers <- as.matrix(iris[rows, 1:4])
species <- as.integer(iris$Species[rows]) - 1
strays <- round(apply(flowers, 2, function(column) runif(12, min(column) - 1, max(column) + 1)), 2)
control <- emControl(tol = c(1e-14, 1e-14), itmax = c(20000, 20000))

fitted <- function(x, labels, model, prior = NULL) {
  has_noise <- any(labels < 0)
  z <- unmap(ifelse(labels < 0, 3, labels))
  fit <- me(data = x, modelName = model, z = z, prior = prior, control = control,
            Vinv = if (has_noise) hypvol(x, reciprocal = TRUE))
  variance <- fit$parameters$variance
  list(log_likelihood = fit$loglik, proportions = fit$parameters$pro, means = t(matrix(fit$parameters$mean, ncol = 3)),
       covariances = if (is.null(dim(x))) rep_len(variance$sigmasq, 3) else aperm(variance$sigma),
       n_parameters = nMclustParams(model, NCOL(x), 3, noise = has_noise))
}
each <- function(models, ...) sapply(models, function(model) fitted(model = model, ...), simplify = FALSE)

with_prior <- c("EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE", "EEV", "VEV", "VVV")
noisy <- rbind(flowers, strays)
labels <- c(species, rep(-1, nrow(strays)))
jsonlite::write_json(list(
  mclust = as.character(packageVersion("mclust")), x = unname(noisy), labels = labels,
  prior = c(each(with_prior, x = flowers, labels = species, prior = priorControl()),
            each(c("E", "V"), x = flowers[, 3], labels = species, prior = priorControl())),
  noise = c(each(mclust.options("emModelNames"), x = noisy, labels = labels),
            each(c("E", "V"), x = noisy[, 3], labels = labels)),
  both = each(c("VII", "EEE", "VVV"), x = noisy, labels = labels, prior = priorControl())
), "mclust.json", digits = 10, auto_unbox = TRUE)
