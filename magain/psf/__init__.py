"""Measuring a PSF from the frame itself."""
