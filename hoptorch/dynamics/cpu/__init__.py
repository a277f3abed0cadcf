"""The numba back end. Importing this imports numba, so only ``backends`` does, and only on first use."""
