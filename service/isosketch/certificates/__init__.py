"""Issuing, signing, checking and summarising certificates."""
