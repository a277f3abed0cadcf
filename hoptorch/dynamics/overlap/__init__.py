"""The dynamics of dense and Bayesian memories, which weight each pattern by its overlap with the state."""
