"""Transient 2D diffusion on polygonal meshes with mass-lumped virtual elements."""

__version__ = "0.1.0"
