// The kernel of scores.py, for designs too large for newton.cu. A thread takes one cell of (samples, genes), and makes
// in one reading what array calls make in eight. The products with the design are left to cuBLAS.
//
// exposures has a value per cell, or else per sample; sizes has one per gene, or is null and `size` serves.
// predicted holds the logs of the rates, or the rates, and becomes the slopes. is_saturated may be null.
KERNEL(256) count_scores(
    const real* counts, const real* exposures, const real* sizes, bool per_cell, real size, real floor,
    real* predicted, real* curvatures, bool* is_saturated, long long cells, long long genes, bool are_logs)
{
    const long long cell = thread_number();
    if (cell >= cells) return;
    if (sizes) size = sizes[cell % genes];
    const real mean = (are_logs ? exp(predicted[cell]) : predicted[cell]) * exposures[per_cell ? cell : cell / genes];
    if (is_saturated) is_saturated[cell] = mean > size;
    score_count(counts[cell], mean, size, floor, predicted[cell], curvatures[cell]);
}
