"""Estimation: steps, lambda, the noise and the errors."""
