"""From a sheet, the samples' names and a formula to one design: its factors, its baselines and its contrasts."""
