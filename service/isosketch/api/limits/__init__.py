"""Limits on the memory and CPU time that requests use."""
