# Writes limma.json: limma's answers on the real tables of ../shared, for some of their genes.
# Run from this folder: Rscript make_limma.R. Debian: r-bioc-limma r-bioc-edger r-cran-statmod r-cran-jsonlite
suppressMessages({library(edgeR); library(jsonlite)})
shared <- function(name) file.path("../../../shared/data", name)
# Every 75th gene. tests/linear/test_against_limma.py takes the same ones, and makes the same holes.
some <- function(values) unname(if (is.matrix(values)) values[seq(1, nrow(values), 75), ] else values[seq(1, length(values), 75)])
holed <- function(y) replace(y, (7 * (row(y) - 1) + 13 * (col(y) - 1)) %% 101 == 0, NA)
out <- list(version = as.character(packageVersion("limma")))

golub <- as.matrix(read.delim(shared("expression/golub_expr.tsv"), row.names = 1))
class <- factor(read.delim(shared("expression/golub_samples.tsv"))[[2]])
few <- c(1:3, 28:30)
tables <- list(all = golub, six = golub[, few], holed = holed(golub[, c(1:5, 28:32)]))
for (name in names(tables)) {
  y <- tables[[name]]
  design <- model.matrix(~ class[match(colnames(y), colnames(golub))])
  fit <- lmFit(y, design)
  top <- topTable(eBayes(fit), 2, Inf, sort.by = "none", confint = TRUE)
  treated <- topTreat(treat(fit, lfc = 0.3), coef = 2, number = Inf, sort.by = "none")
  robust <- function(trend) {
    found <- eBayes(fit, robust = TRUE, trend = trend)
    # Outlying variances are rare, so the most extreme are kept as well.
    extreme <- order(-fit$sigma^2 / found$s2.prior)[1:15]
    list(t = some(found$t[, 2]), prior_df = max(found$df.prior), extreme = extreme - 1, extreme_t = unname(found$t[extreme, 2]))
  }
  # limma leaves out the genes with holes.
  weights <- arrayWeights(y, design, method = "reml")
  out[[name]] <- list(
    ci_low = some(top$CI.L), ci_high = some(top$CI.R), mean = some(top$AveExpr),
    treat_t = some(treated$t), treat_p = some(treated$P.Value), treat_adjusted = some(treated$adj.P.Val),
    robust = robust(FALSE), robust_trend = robust(TRUE),
    weights = unname(weights), weighted_t = some(eBayes(lmFit(y, design, weights = weights))$t[, 2])
  )
}

# Three libraries of each strain, of which WT21 is poor.
yeast <- as.matrix(read.delim(shared("rnaseq/yeast/counts.txt"), row.names = 1))
yeast <- yeast[, c("Snf1", "Snf2", "Snf3", "WT1", "WT3", "WT21")]
yeast <- calcNormFactors(DGEList(yeast[rowSums(yeast) >= 100, ]))
design <- cbind(1, rep(0:1, each = 3))
weighted <- voomWithQualityWeights(yeast, design, method = "reml")
fit <- eBayes(lmFit(weighted, design))
out$voom <- list(weights = weighted$targets$sample.weights, t = some(fit$t[, 2]), found = sum(p.adjust(fit$p.value[, 2], "BH") < 0.05))

# Raw intensities, with many ties; and two batches, of which one is out of balance with what is protected.
swirl <- log2(as.matrix(read.delim(shared("twocolour/swirl_dye_swap.tsv"), row.names = 1)))
out$quantile <- list(whole = some(normalizeQuantiles(swirl))[1:30, ], holed = some(normalizeQuantiles(holed(swirl)))[1:30, ])
liver <- t(as.matrix(read.delim(shared("expression/liver_toxicity_expr.tsv"), row.names = 1)))
rats <- read.delim(shared("expression/liver_toxicity_samples.tsv"))
kept <- (1:64)[1:64 %% 5 != 0]
liver <- liver[1:6, kept]; rats <- rats[kept, ]
gappy <- holed(liver)
gappy[2, rats$Time.Group == 18] <- NA
gappy[3, rats$Time.Group == 48] <- NA
gappy[4, rats$Dose.Group == 50] <- NA
dose <- model.matrix(~ factor(Dose.Group), rats)
out$batch <- list(
  plain = unname(removeBatchEffect(liver[1:2, ], rats$Time.Group)),
  two = unname(removeBatchEffect(liver[1:2, ], rats$Time.Group, kept %% 3, design = dose)),
  holed = unname(suppressWarnings(removeBatchEffect(gappy, rats$Time.Group, design = dose)))
)
write_json(out, "limma.json", digits = I(10), auto_unbox = TRUE, na = "null")
