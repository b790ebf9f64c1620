"""Independent references for tests and benchmarks. Nothing here imports ftm_jax or JAX.

Drivers follow the project's convention, dy = f dt + z dW. Greeks are per unit and per year, and
theta is the passing of time: every future date comes nearer by the same amount.
"""
