"""Modern Hopfield memories: real-valued patterns, a similarity and a separation."""
