"""The memories: modules that hold the state, check the input, and run the dynamics."""

from . import export as export  # registers hoptorch::recall, which stands for a recall in a graph
