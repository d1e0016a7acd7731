// The kernel of scores.py. A thread takes one cell of (samples, genes), and makes in one reading what array calls make
// in eight. The products with the design, before and after, are left to cuBLAS.
//
// exposures has a value per cell, or else per sample; sizes has one per gene, or is null and `size` serves.
// predicted holds the logs of the rates, or the rates, and becomes the slopes. is_saturated may be null.
KERNEL(256) count_scores(
    real* predicted, const real* counts, const real* exposures, const real* sizes, real* curvatures, bool* is_saturated,
    long long cells, long long genes, bool are_logs, bool per_cell, real size, real floor)
{
    const long long cell = thread_number();
    if (cell >= cells) return;
    if (sizes) size = sizes[cell % genes];
    const real mean = (are_logs ? exp(predicted[cell]) : predicted[cell]) * exposures[per_cell ? cell : cell / genes];
    if (is_saturated) is_saturated[cell] = mean > size;
    const real raised = at_least(mean, floor), total = raised + size;
    const real expected = raised / total * (counts[cell] + size);
    real slope = counts[cell] - expected, curvature = expected / total * size;
    if (mean < floor) {
        curvature = floor / (1 + floor / size);
        slope += curvature * log(floor / mean);
    }
    predicted[cell] = slope, curvatures[cell] = curvature;
}
