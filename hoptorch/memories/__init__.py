"""The memories: modules that check input once, hold state, and call down. Import them from ``hoptorch``."""
