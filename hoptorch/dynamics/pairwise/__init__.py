"""Networks with a weight for each pair of units: the torch definition, and the kernels that match it."""
