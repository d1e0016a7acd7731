# edgeR's and DESeq2's answers for tests/counts. Run from the repository's root: Rscript tests/reference/make_counts.R
suppressMessages({ library(edgeR); library(DESeq2); library(jsonlite) })
real <- function(path, ...) read.delim(file.path("../shared/data", path), check.names = FALSE, ...)

# Simulated: three groups of four in two batches. In the first 30 genes one group is all zero, and in 10 of them two.
set.seed(1)
samples <- data.frame(batch = rep(c("x", "y"), 6), group = rep(c("a", "b", "c"), each = 4), stringsAsFactors = TRUE)
level <- exp(rnorm(300, 4, 1.5)) + 2
effects <- matrix(rnorm(900) * (runif(900) < 0.15), 300)[, samples$group] + outer(rnorm(300, 0, 0.2), rep(0:1, 6))
mu <- outer(level, exp(rnorm(12, 0, 0.3))) * exp(effects)
counts <- matrix(rnbinom(3600, mu = mu, size = 1 / ((0.05 + 1 / level) * exp(rnorm(300, 0, 0.6)))), 300)
counts[1:30, samples$group == "b"] <- 0
counts[1:10, samples$group == "a"] <- 0
counts[31:35, 12] <- 60 * (counts[31:35, 12] + 10)

simulated <- function(formula) {
  design <- model.matrix(formula, samples)
  y <- estimateDisp(calcNormFactors(DGEList(counts)), design)
  ql <- glmQLFit(y, design)
  dds <- DESeq(DESeqDataSetFromMatrix(counts, samples, formula), quiet = TRUE)
  wald <- results(dds, name = "group_c_vs_a")
  list(
    libraries = y$samples$lib.size * y$samples$norm.factors, trend = y$trended.dispersion, tagwise = y$tagwise.dispersion,
    df_residual = ql$df.residual.zeros, ql_prior_df = ql$df.prior, lrt_prior_df = y$prior.df,
    ql = glmQLFTest(ql, coef = "groupc")$table[c("logFC", "F", "PValue")],
    ql_anova = glmQLFTest(ql, coef = c("groupb", "groupc"))$table$F,
    lrt = glmLRT(glmFit(y, design), coef = "groupc")$table[c("logFC", "LR")],
    size_factors = unname(sizeFactors(dds)), dispersions = dispersions(dds),
    wald = as.data.frame(wald)[c("log2FoldChange", "lfcSE", "pvalue")]
  )
}

# Real: the last coefficient's findings at 0.05, as bits in hexadecimal, and 200 genes' fold changes.
packed <- function(mask) {
  mask <- c(mask %in% TRUE, logical(-length(mask) %% 8))
  paste(packBits(mask, "raw"), collapse = "")
}
findings <- function(y, samples, formula) {
  y <- as.matrix(y)
  rownames(y) <- colnames(y) <- NULL
  samples <- data.frame(lapply(samples, factor))
  design <- model.matrix(formula, samples)
  kept <- filterByExpr(y, design)
  some <- which(kept)[round(seq(1, sum(kept), length.out = 200))]
  d <- estimateDisp(calcNormFactors(DGEList(y[kept, ])), design)
  of_edger <- function(table) list(
    found = packed(replace(kept, kept, p.adjust(table$PValue, "BH") < 0.05)),
    estimates = round(table$logFC[match(some, which(kept))], 3)
  )
  wald <- results(DESeq(DESeqDataSetFromMatrix(round(y), samples, formula), quiet = TRUE))
  list(
    kept = packed(kept), some = some - 1,
    ql = of_edger(glmQLFTest(glmQLFit(d, design))$table), lrt = of_edger(glmLRT(glmFit(d, design))$table),
    wald = list(found = packed(wald$padj < 0.05), estimates = round(wald$log2FoldChange[some], 3))
  )
}

write_json(list(
  versions = lapply(c(edgeR = "edgeR", DESeq2 = "DESeq2"), function(name) as.character(packageVersion(name))),
  counts = t(counts), samples = samples,
  simulated = list("~ group" = simulated(~group), "~ batch + group" = simulated(~ batch + group)),
  real = list(
    pasilla = findings(
      real("rnaseq/pasilla/pasilla_gene_counts.tsv")[-1],
      list(type = c("s", "s", "p", "p", "s", "p", "p"), group = rep(c("a", "b"), c(4, 3))), ~ type + group
    ),
    strains = findings(
      real("chipseq/atac_strains/counts.tsv.gz")[-(1:3)], real("chipseq/atac_strains/sheet.tsv"), ~ age + sex + strain
    ),
    times = findings(
      real("chipseq/atac_time_course/counts.tsv.gz")[-(1:4)],
      list(run = rep(c("a", "b"), each = 6), time = rep(letters[1:6], 2)), ~ run + time
    ),
    mirna = findings(
      real("rnaseq/mirna/mouse_counts_mar_2017.txt", row.names = 1), list(group = rep(c("a", "b"), each = 3)), ~group
    )
  )
), "tests/reference/counts.json", digits = I(6), auto_unbox = TRUE, na = "null", dataframe = "columns")
