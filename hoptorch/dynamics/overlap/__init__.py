"""Dense and Bayesian memories, which recall through their overlaps with the patterns."""
