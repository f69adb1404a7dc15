"""The proved bounds of the random families, and the dimensions that follow from them."""
