"""Boltzmann machines: generative models with trainable parameters. Import them from ``hoptorch``."""
