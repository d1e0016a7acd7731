"""How many groups, and how sure: methods that are run again on resamples, and on data without groups."""
