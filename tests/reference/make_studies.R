# Writes studies.json: limma's answers on the real tables of ../shared. Run from this folder: Rscript make_studies.R
# Debian: r-bioc-limma r-bioc-edger r-cran-jsonlite
suppressMessages({library(edgeR); library(jsonlite)})
shared <- function(name) file.path("../../../shared/data", name)

voom_fit <- function(counts, design) {
  eBayes(voomLmFit(calcNormFactors(DGEList(counts[filterByExpr(counts, design), ])), design))
}
# The t statistics of every twentieth gene, by its 0-based row; a gene that was filtered out is left out.
some_t <- function(counts, design) {
  rownames(counts) <- seq_len(nrow(counts)) - 1
  t <- voom_fit(counts, design)$t[, 2]
  as.list(signif(t[as.integer(names(t)) %% 20 == 0], 6))
}

yeast <- as.matrix(read.delim(shared("rnaseq/yeast/counts.txt"), row.names = 1))
pasilla <- as.matrix(read.delim(shared("rnaseq/pasilla/pasilla_gene_counts.tsv"), row.names = 1))
nfcore <- as.matrix(read.delim(shared("rnaseq/nfcore/SRP254919.salmon.merged.gene_counts.top1000cov.tsv"))[-(1:2)])
treatment <- read.csv(shared("rnaseq/nfcore/SRP254919.samplesheet.csv"), row.names = 1)[colnames(nfcore), "treatment"]
out <- list(t = list(
  yeast = some_t(yeast, cbind(1, startsWith(colnames(yeast), "WT"))),
  pasilla = some_t(pasilla, cbind(1, startsWith(colnames(pasilla), "untreated"), c(1, 1, 0, 0, 1, 0, 0))),
  nfcore = some_t(nfcore, cbind(1, treatment == "mCherry"))
))

# Three against three within one strain, as whole counts and with each gene's multiplied by a fraction.
set.seed(1)
fractions <- 0.8 + 0.4 * ((seq_len(nrow(yeast)) - 1) * 0.618034) %% 1
found <- function(counts) sum(p.adjust(voom_fit(counts, cbind(1, rep(0:1, each = 3)))$p.value[, 2], "BH") < 0.05)
out$splits <- lapply(1:20, function(k) {
  columns <- sample(48, 6) + 48 * (k %% 2)
  list(columns = columns - 1, whole = found(yeast[, columns]), fractional = found(yeast[, columns] * fractions))
})

# Quantiles made equal, with ties and missing values.
values <- matrix(round(rnorm(60, 8, 2), 1), 12) + rep(0:4 / 2, each = 12)
values[c(3, 14, 15, 40)] <- NA
values[1:2, 5] <- 7
out$quantile <- list(values = t(values), normalized = t(normalizeQuantiles(values)))

out$swirl <- local({
  logs <- log2(as.matrix(read.delim(shared("twocolour/swirl_dye_swap.tsv"), row.names = 1)))
  green <- logs[, c(1, 3, 5, 7)]; red <- logs[, c(2, 4, 6, 8)]
  ratios <- sapply(1:4, function(k) loessFit(red[, k] - green[, k], (red[, k] + green[, k]) / 2, span = 0.3)$residuals)
  unname(which(p.adjust(eBayes(lmFit(ratios, c(1, -1, 1, -1)))$p.value, "BH") < 0.05) - 1)
})
write_json(out, "studies.json", digits = NA, auto_unbox = TRUE, na = "null")
