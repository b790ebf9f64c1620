"""Checks and times the library on whatever device JAX finds."""
