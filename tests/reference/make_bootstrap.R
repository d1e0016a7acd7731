# mclust's bootstrap errors and likelihood ratio tests, on R's own faithful and iris. Run here: Rscript make_bootstrap.R
suppressMessages(library(mclust))
set.seed(1)
answers <- function(x, model) {
  fit <- Mclust(x, 2, model, verbose = FALSE)
  errors <- summary(MclustBootstrap(fit, nboot = 999, verbose = FALSE), what = "se")
  in_order <- order(fit$parameters$mean[1, ])
  test <- mclustBootstrapLRT(x, model, nboot = 199, verbose = FALSE)
  list(model = model, proportions = errors$pro[in_order], means = t(errors$mean)[in_order, ],
       covariances = aperm(errors$variance)[in_order, , ], statistics = test$obs, p = test$p.value)
}
jsonlite::write_json(list(
  mclust = as.character(packageVersion("mclust")), faithful = answers(faithful, "VVV"), iris = answers(iris[, 1:4], "VEV")
), "bootstrap.json", digits = 6, auto_unbox = TRUE)
