# Writes r_results.json: simulated data, and R's answers on them beside the calls that gave them.
# Run from this folder: Rscript make.R
# Debian: r-cran-{car,lmertest,emmeans,mass,jsonlite} r-bioc-{limma,edger}
suppressMessages({ library(car); library(lmerTest); library(limma); library(edgeR); library(emmeans); library(jsonlite) })
set.seed(1)
n <- 48
samples <- data.frame(
  a = sample(c("ko", "wt"), n, TRUE, c(.4, .6)), b = sample(c("x", "y", "z"), n, TRUE, c(.25, .3, .45)),
  age = round(rnorm(n, 10, 2), 2), time = rep(0:3, 12), w = round(runif(n, .5, 2), 2),
  mouse = sample(sprintf("m%02d", 1:10), n, TRUE), batch = sample(paste0("b", 1:5), n, TRUE),
  subject = rep(sprintf("s%02d", 1:12), each = 4), litter = rep(paste0("l", 1:4), each = 12), stringsAsFactors = TRUE)
effect <- function(f, sd) rnorm(nlevels(f), 0, sd)[f]
y <- sapply(1:60, function(g) with(samples, round(
  g / 6 + rnorm(1) * (a == "wt") + effect(b, .5) + .1 * age + effect(mouse, .8) + effect(batch, .6) + effect(litter, 1) +
    effect(subject, .9) + effect(subject, .5) * time + rnorm(n, 0, exp(rnorm(1, 0, .5))) * (1 + g / 60), 3)))
y[, -(1:2)][runif(n * 58) < .06] <- NA
counts <- sapply(1:300, function(g) rnbinom(8, mu = exp(rnorm(1, 4, 1.5)) * (4:11) / 7 * rep(c(1, exp(rnorm(1, 0, .5))), 4), size = 8))
group <- factor(rep(c("c", "t"), 4))

cases <- list()
record <- function(name, call) cases[[name]] <<- list(call = paste(deparse(substitute(call)), collapse = " "), value = call)
by_gene <- function(f, genes = 1:5) lapply(genes, function(g) f(cbind(samples, y = y[, g])))
bare <- function(x) unname(as.matrix(x))
sums <- list(a = contr.sum, b = contr.sum)

record("lm", by_gene(function(d) {
  m <- lm(y ~ a * b + age, d, weights = w, na.action = na.exclude)
  kept <- lm(y ~ a * b + age, d, weights = w)
  new <- data.frame(a = c("wt", "ko"), b = c("z", "x"), age = c(9, 14))
  list(coefficients = bare(coef(summary(m))), confint = bare(confint(m)), type1 = bare(anova(m))[1:4, -3],
       type2 = bare(Anova(m))[1:4, ], type3 = bare(Anova(update(m, contrasts = sums), type = 3))[2:5, ],
       sum_coded = bare(coef(summary(update(m, contrasts = sums)))),
       nested = bare(anova(update(m, . ~ a + age), m))[2, 3:6],
       prediction = bare(predict(m, new, interval = "prediction", weights = 1)),
       pairs = bare(summary(contrast(emmeans(kept, ~ b | a), "revpairwise", adjust = "none"))[, 3:7]),
       marginal = bare(summary(contrast(suppressMessages(emmeans(kept, ~ a)), "revpairwise"))[, 2:6]),
       influence = bare(cbind(resid(kept), rstandard(kept), rstudent(kept), hatvalues(kept), cooks.distance(kept))),
       criteria = c(summary(m)$r.squared, summary(m)$adj.r.squared, summary(m)$fstatistic[[1]], AIC(m), BIC(m)),
       durbin_watson = durbinWatsonTest(weighted.residuals(kept)), shapiro = shapiro.test(resid(kept))$p.value)
}))
record("vif", unname(vif(lm(y[, 1] ~ a + age + time, samples))))
record("box_cox", MASS::boxcox(lm(exp(y[, 1] / 4) ~ a + b, samples), lambda = -2:2 / 2, plotit = FALSE)$y)

moderated <- function(fit) list(prior_df = fit$df.prior, prior_variance = unname(fit$s2.prior),
                                estimate = bare(fit$coefficients), t = bare(fit$t), p = bare(fit$p.value))
design <- model.matrix(~ a + b, samples)
record("limma", moderated(eBayes(lmFit(t(y), design))))
record("limma_trend", moderated(eBayes(lmFit(t(y), design), trend = TRUE)))
record("limma_f", topTable(eBayes(lmFit(t(y[, 1:2]), design)), 3:4, sort.by = "none")$F)
record("tmm", unname(calcNormFactors(t(counts)) * rowSums(counts)))
record("log_cpm", bare(t(cpm(calcNormFactors(DGEList(t(counts))), log = TRUE)))[, 1:5])
record("voom", moderated(eBayes(lmFit(voom(calcNormFactors(DGEList(t(counts))), model.matrix(~ group))))))

mixed <- function(formula, ...) by_gene(function(d) {
  control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
  m <- suppressMessages(do.call(lmer, list(formula, d, control = control, ...)))
  v <- as.data.frame(VarCorr(m))
  list(coefficients = bare(coef(summary(m))), variances = v[is.na(v$var2), c("grp", "var1", "vcov")],
       correlations = I(v$sdcor[!is.na(v$var2)]), log_likelihood = as.numeric(logLik(m)), singular = isSingular(m),
       effects = unname(unlist(ranef(m)[[1]])), anova = lapply(1:3, function(type) bare(anova(m, type = type))))
})
record("intercept", mixed(y ~ a * b + age + (1 | mouse)))
record("intercept_ml", mixed(y ~ a + b + (1 | mouse), REML = FALSE))
record("weighted", mixed(y ~ a + b + (1 | mouse), weights = samples$w))
record("crossed", mixed(y ~ a * b + (1 | mouse) + (1 | batch)))
record("nested", mixed(y ~ a + time + (1 | litter / subject)))
record("slope", mixed(y ~ a + time + (time | subject)))
record("slope_ml", mixed(y ~ a + time + (time | subject), REML = FALSE))
record("uncorrelated", mixed(y ~ a + time + (time || subject)))

versions <- sapply(c("base", "car", "lme4", "lmerTest", "limma", "edgeR"), function(p) as.character(packageVersion(p)), simplify = FALSE)
write_json(list(versions = versions, samples = samples, y = y, counts = counts, cases = cases), "r_results.json",
           digits = I(11), auto_unbox = TRUE, na = "null", dataframe = "columns")
