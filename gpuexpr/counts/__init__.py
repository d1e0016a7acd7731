"""Models of read counts, and what prepares counts for them."""
