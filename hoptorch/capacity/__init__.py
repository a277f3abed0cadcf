"""Recall against the number of stored digits: the work behind ``hoptorch capacity``. Private."""
