"""A small program, run through the command's cache or through that of JAX."""

import os

import jax
import numpy as np

from ftm_jax.cli import cache, runtime


def scaled(x, factor):
    return {"y": factor * x}


def run_program(factor=2.0):
    jax.clear_caches()
    with runtime.configured(None, "double", programs=True):
        x = jax.device_put(np.arange(3.0))
        return cache.Program(scaled, x, factor=factor)(x)["y"].tolist()


def run_in_jax(factor=2.0):
    jax.clear_caches()
    with runtime.configured(None, "double"):
        return jax.jit(scaled, static_argnums=1)(np.arange(3.0), factor)["y"].tolist()


def aged(path, time, size=100):
    path.write_bytes(bytes(size))
    path.chmod(0o600)
    os.utime(path, (time, time))
    return path
