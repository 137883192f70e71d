"""What is believed: the scene, the PSF, the noise and the priors."""
