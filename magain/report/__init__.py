"""From the solver's arrays to tables, flags, WCS and notes."""
