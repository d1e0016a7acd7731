"""What a table's numbers are, and how they are normalised and brought to the log scale."""
