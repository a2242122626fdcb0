"""Meter history in the shapes that people have it."""
