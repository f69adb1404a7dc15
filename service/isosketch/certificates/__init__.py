"""Certificates: what a projection did to a batch, and what a theorem gives for any batch.

``issue`` makes a certificate from ``digests`` and ``statements``, and ``recompute`` checks one against its
vectors. These need the engine. ``signature``, ``summary`` and ``corrections`` do not.
Each format has one model, listed in ``signature.FORMATS``.
"""
