"""Graded networks: real-valued units that follow a differential equation."""
