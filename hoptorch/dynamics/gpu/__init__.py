"""The Triton back end. Importing it imports Triton, so only ``backends`` does, and only on first use."""
