"""Every kernel against the definition, and against the clock, on the machine at hand."""
