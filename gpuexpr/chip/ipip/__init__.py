"""The IP/IP model of Bérard et al. (2009): its fit, its calls, and their overlap with an annotation."""
