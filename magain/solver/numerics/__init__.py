"""Grids, stamps and linear algebra. Nothing here knows a scene or a statistical constant."""
