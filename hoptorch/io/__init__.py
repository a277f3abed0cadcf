"""Saved memories and atomic writes. Only ``save`` and ``load`` are public, as ``hoptorch`` exports them."""
