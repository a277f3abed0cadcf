"""Real-valued states: modern and graded memories, and attention."""
