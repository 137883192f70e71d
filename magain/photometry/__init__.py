"""What follows from fitted fluxes alone."""
