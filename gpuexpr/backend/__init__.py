"""Devices, transfers, blocks, threads and safe linear algebra. Only this layer knows the array libraries."""
