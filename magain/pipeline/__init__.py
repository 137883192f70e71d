"""The order of the work, for one frame or many."""
