"""deep-fbsde-nn, with the settings that its own benchmark uses for both equations at d = 100."""

import contextlib
import io
import time
from collections.abc import Iterator

import torch
from deep_fbsde_nn.equations import AllenCahnEquation, HJBEquation
from deep_fbsde_nn.solvers import SolverConfig, StepwiseSolver

from .problems import DIMENSION, Terms

ITERATIONS, _STRIDE = 3000, 50


def train(terms: Terms) -> Iterator[tuple[int, float, float]]:
    """The iterations, seconds and y0 so far, along one seeded run of the whole recipe."""
    torch.manual_seed(0)
    kind = HJBEquation if terms.kind == "hjb" else AllenCahnEquation
    equation = kind(dimension=DIMENSION, terminal_time=terms.maturity)
    config = SolverConfig(
        batch_size=256,
        num_timesteps=20,
        learning_rate=5e-4,
        num_iterations=ITERATIONS,
        use_mlmc=False,
    )
    solver = StepwiseSolver(equation, config, device="cpu", hidden_dim=DIMENSION + 10)
    torch.optim.Adam(solver.model.parameters())  # the first optimiser loads more of PyTorch
    seconds = 0.0
    for done in range(_STRIDE, ITERATIONS + 1, _STRIDE):
        start = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            solver.train(n_iter=_STRIDE)
        seconds += time.perf_counter() - start
        yield done, seconds, solver.predict().item()
