"""Fresh Python processes, for what JAX settles once at start-up."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
_SETTINGS = {
    "JAX_PLATFORMS": "cpu",
    "JAX_NUMPY_DTYPE_PROMOTION": "strict",
    "JAX_NUMPY_RANK_PROMOTION": "raise",
    "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
}


def start(*arguments, devices=1, x64=True):
    settings = {**_SETTINGS, "JAX_NUM_CPU_DEVICES": str(devices), "JAX_ENABLE_X64": str(int(x64))}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | settings,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def outputs(*processes, timeout=600):
    """What each process printed. None outlives a failure of another."""
    try:
        printed = []
        for process in processes:
            output, errors = process.communicate(timeout=timeout)
            assert process.returncode == 0, output + errors
            printed.append(output)
        return printed
    finally:
        for process in processes:
            if process.poll() is None:
                process.kill()
                process.communicate()
