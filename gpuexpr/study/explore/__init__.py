"""`gpuexpr explore`, and the preparation of a table that all the exploratory commands share."""
