"""`gpuexpr test`: the genes that respond to the factors of a design."""
