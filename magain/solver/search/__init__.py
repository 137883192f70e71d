"""Policy: which explanations of the data to try, and in what order."""
