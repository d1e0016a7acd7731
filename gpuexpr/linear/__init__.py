"""Linear and mixed models, for every gene at once."""
