# Writes voom.json: filterByExpr and voomLmFit on the real tables of ../shared.
# Run from this folder: Rscript make_voom.R. Debian: r-bioc-limma r-bioc-edger r-cran-jsonlite
suppressMessages({library(edgeR); library(jsonlite)})
read <- function(name, ...) as.matrix(read.delim(file.path("../../../shared/data", name), ...))
yeast <- read("rnaseq/yeast/counts.txt", row.names = 1)
pasilla <- read("rnaseq/pasilla/pasilla_gene_counts.tsv", row.names = 1)
mirna <- read("rnaseq/mirna/mouse_counts_mar_2017.txt", row.names = 1)
tissues <- read("chipseq/atac_tissues.tsv.gz", colClasses = c(rep("NULL", 3), rep("numeric", 6)))

# tests/counts/real_tables.py has the same cases. The yeast pairs are arbitrary.
strain <- gl(2, 48)
cases <- list(
  yeast = list(yeast, model.matrix(~ strain)),
  yeast_unequal = list(yeast[, 26:96], model.matrix(~ strain[26:96])),
  yeast_pairs = list(yeast[, c(1:12, 49:60)], model.matrix(~ gl(2, 12) + gl(12, 1, 24))),
  pasilla = list(pasilla, cbind(1, c(0, 0, 0, 0, 1, 1, 1), c(1, 1, 0, 0, 1, 0, 0))),
  mirna = list(mirna, model.matrix(~ gl(2, 3))),
  tissues = list(tissues, model.matrix(~ gl(3, 2)))
)
# A mask is stored as how many genes it keeps, and the sum of their 0-based rows.
summed <- function(kept) c(sum(kept), sum(which(kept) - 1))
answer <- function(counts, design) {
  kept <- filterByExpr(counts, design)
  y <- calcNormFactors(DGEList(counts[kept, ]))
  fit <- eBayes(voomLmFit(y, design))
  # Twenty genes at even steps, and up to twenty of those that lose degrees of freedom.
  evenly <- function(rows) rows[unique(round(seq(1, length(rows), length.out = min(20, length(rows)))))]
  some <- c(evenly(seq_len(sum(kept))), evenly(which(fit$df.residual < max(fit$df.residual))))
  list(
    kept = summed(kept), kept_at_3 = summed(filterByExpr(counts, design, min.count = 3)),
    libraries = y$samples$lib.size * y$samples$norm.factors, summed_df = sum(fit$df.residual), prior_df = fit$df.prior,
    found = sum(p.adjust(fit$p.value[, 2], "BH") < 0.05),
    rows = unname(which(kept)[some] - 1), df = fit$df.residual[some], sigma = unname(fit$sigma[some]), t = unname(fit$t[some, 2])
  )
}
out <- c(list(version = as.character(packageVersion("edgeR"))), lapply(cases, function(case) do.call(answer, case)))
write_json(out, "voom.json", digits = I(10), auto_unbox = TRUE, na = "null")
