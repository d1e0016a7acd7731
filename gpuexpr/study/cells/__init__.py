"""Single cells: the layer that holds their counts, their variable genes, and their sums by donor."""
