"""The files that a result is written to; docs/formats.rst specifies them."""
