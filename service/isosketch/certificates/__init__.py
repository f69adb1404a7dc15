"""Certificates: what a projection did to a batch, and what a theorem gives for any batch.

``issue`` makes a certificate, and ``recompute`` checks one against its vectors. Both need the engine.
``signature`` and ``summary`` do not. Each format has one model, listed in ``signature.FORMATS``.
"""
