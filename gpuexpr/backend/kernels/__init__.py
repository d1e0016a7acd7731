"""Inner steps that array calls cannot fuse. Each has one definition, which runs anywhere, and kernels beside it."""
