"""Measure what a projection did to a batch, in bounded memory.

``rows`` fetches rows from memory or disk, and ``distances`` computes the distances between them, after any
``whitening``. ``tiles`` walks over the pairs, while ``tally`` and ``recall`` sum them up. ``codes`` walks
over the pairs of a query and a code. ``rounds`` shares the tiles among threads. ``measurement`` puts these
together.
"""
