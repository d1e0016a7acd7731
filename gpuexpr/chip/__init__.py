"""Comparing two ChIP samples: the IP/IP model, its calls, regions and annotation."""
