"""The memories: modules that hold state, check input once, and call down to the dynamics."""

from . import export as export  # registers hoptorch::recall, which stands for a recall in a graph
