"""Fits Heston's model to chains that it made, with random parameters.

python -m experiments.heston_recovery [--seed 0] [--chains 50]
"""

import argparse

import jax
import numpy as np

import ftm_jax as ftm
from tests.calibration import chains


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--chains", type=int, default=50)
    options = parser.parse_args()
    rng, worst = np.random.default_rng(options.seed), 0.0
    print(*(f"{name:>8}" for name in chains.HESTON), "  worst error: relative, but rho's")
    for _ in range(options.chains):
        truth, quotes = chains.random_heston(rng)
        market = ftm.calibrate_chain(quotes, model="heston").market
        error = max(
            abs(float(getattr(market, name)) - x) / (1 if name == "rho" else x)
            for name, x in truth.items()
        )
        print(*(f"{x:8.3f}" for x in truth.values()), f"{error:9.1e}", flush=True)
        worst = max(worst, error)
    print(f"worst of all: {worst:.1e}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
