"""The dynamics, on flat ``(batch, units)`` tensors. No modules, and no checks on input. Private."""
