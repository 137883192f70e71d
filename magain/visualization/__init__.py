"""Results shown to people: summaries in words, and plots, which alone need matplotlib."""
