"""Backward stochastic differential equations by the finite transposition method."""
