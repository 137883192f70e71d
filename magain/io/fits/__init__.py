"""Reading images from FITS files."""
