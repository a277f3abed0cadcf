"""Helpers that the whole package shares. They import nothing from the rest of it."""
