"""Reading lists of sources."""
