"""What a frame's stars tell: its PSF, its registration and its transparency."""
