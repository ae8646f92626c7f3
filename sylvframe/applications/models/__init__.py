"""Linear time-invariant models: their Gramians, their reduction, and their observers."""
