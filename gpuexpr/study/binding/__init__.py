"""`gpuexpr compare`: where a mark is absent, the same, gained or lost."""
