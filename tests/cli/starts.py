"""Runs commands beside a fake accelerator, and prints what it saw as JAX started it for each."""

import json
import os
import sys

import jax
from jax.extend import backend

from ftm_jax.cli.main import run

seen = []


def start():
    preallocates = os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE")
    seen[-1] = [preallocates, jax.config.read("jax_cuda_visible_devices")]
    raise RuntimeError("it is a fake, so JAX goes on with the CPU")


if __name__ == "__main__":
    backend.register_backend_factory("fake", start, priority=500, fail_quietly=True)
    for words in sys.argv[1:]:
        seen.append(None)
        run(words.split())
        backend.clear_backends()
    print(json.dumps(seen))
