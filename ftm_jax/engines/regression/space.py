"""Polynomials in a few functions of the state."""

from collections.abc import Callable
from functools import partial
from math import ceil
from typing import Any, ClassVar, Self, cast

import equinox as eqx
from jax import ShapeDtypeStruct as Like

from ..._inputs import count, updated
from ...chaos import indices
from ...chaos.basis import Basis
from ...equation.problem import Problem
from ...sampling.samplers import MonteCarlo, RandomSampler, Sampler, Sobol
from ...sampling.sobol import MAX_DIMENSION
from ...tracing.callables import as_pytree
from ...tracing.functions import trace
from ...tracing.known import Known
from ..space import EVEN, MAX_BYTES, POINTS_PER_TERM, Job, Outcome, Space
from ..stepwise.solve import solve_in_steps
from .carried import FIRST
from .coupling import solve_coupled
from .offered import Hints, OfTerminal
from .operations import Fits
from .paths import normals_per_step

_MOST_ORDER, _MOST_TERMS = 32, 2048
_USUAL_ORDER, _USUAL_TERMS = 16, 28  # in the features
_STATE_TERMS = {3: 35, 2: 66, 1: 129}  # the most that each order in the state may have
_HINTED = 35  # terms
_FOR_ROUNDS = 2**13  # points


class FeatureChaos(Space):
    """All polynomials up to `order` in features(t, x), and those of a low order in the state.

    Valid for any forward process, and a terminal value that is a function of x(T). The sampler's
    `driver_points` fit y at each step, and its `points` value those fits on fresh paths.

    Args:
        features: gives a number or a short vector. By default that is the terminal value, or for a
            contract what its payoff offers.
    """

    features: Any = None

    continuous: ClassVar[bool] = False
    finds_kinks: ClassVar[bool] = False

    def __init__(self, order: int, features: Callable | None = None):
        self.order = count("order", order, _MOST_ORDER)
        self.features = None if features is None else as_pytree("features", features)

    def solve(self, job: Job) -> Outcome:
        groups, bases = self._of(job.problem), self._sized(job.problem, job.sampler)
        bind = partial(Fits.of, self, groups=groups, bases=bases)
        once = partial(solve_in_steps, self, bind=bind)
        return solve_coupled(job, bind, once) if job.problem.forward.coupled else once(job)

    def traced(self, t: Like, x: Like) -> Self:
        if self.features is None:
            return self
        features = trace("features", self.features, t, x)
        if len(features.shape) > 1 or 0 in features.shape:
            raise ValueError(
                f"features must return a number or a short vector, got shape {features.shape}; "
                "join numbers with jnp.stack, and vectors with jnp.concatenate"
            )
        return updated(self, features=features)

    def with_order(self, order: int) -> Self:
        return updated(self, order=count("order", order, _MOST_ORDER))

    def _of(self, problem: Problem) -> tuple[Known, ...]:
        own = OfTerminal(problem.terminal) if self.features is None else self.features
        return (own, Hints(problem)) if self._wider else (own,)

    def _counts(self, problem: Problem) -> list[int]:
        return [eqx.filter_eval_shape(each, *problem.likes).size for each in self._of(problem)]

    def _sized(self, problem: Problem, sampler: Sampler | None = None) -> tuple[Basis, ...]:
        """The state has the terms that are affordable, and that the points have room for."""
        number, *others = self._counts(problem)
        bases = [Basis(number, self.order), *(Basis(n, _order(n, _HINTED, 8)) for n in others)]
        room = _MOST_TERMS if sampler is None else _room(sampler) - sum(b.size for b in bases)
        most = {order: min(terms * len(bases), room) for order, terms in _STATE_TERMS.items()}
        lows = (Basis(problem.states, order) for order in most)
        return *bases, *[low for low in lows if low.size <= most[low.order]][:1]

    @classmethod
    def default(cls, problem: Problem, steps: int, sampler: Sampler | None) -> Self:
        return cls.of(problem, None, sampler)

    @classmethod
    def of(
        cls, problem: Problem, features: Callable | None, sampler: Sampler | None = None
    ) -> Self:
        """At the order that suits so many features."""
        (number,) = cls(1, features).traced(*problem.likes)._counts(problem)
        most = max(_USUAL_TERMS, indices.size(min(number, 6), 3))
        most = most if sampler is None else min(most, _room(sampler))
        return cls(_order(number, most, _USUAL_ORDER), features)

    def terms(self, problem: Problem, steps: int) -> tuple[int, int]:
        return FIRST + sum(basis.size for basis in self._sized(problem)), 1

    def dimension(self, steps: int, noises: int) -> int:
        return steps * noises

    def default_steps(self, problem: Problem, order: int) -> tuple[int, tuple[float, float]]:
        stepwise = problem.remainder is not None or problem.varies or problem.forward.weak_order
        if not (stepwise or problem.has_continuous_event):
            return max(problem.periods - 1, 8 if order == 2 else 64), EVEN
        steps = (16 if problem.noises <= 32 else 8) * (1 if order == 2 else 4)
        return max(steps, problem.forward.least_steps), EVEN

    def default_sampler(self, problem: Problem, steps: int, mean_only: bool) -> Sampler:
        dimension = self.dimension(steps, normals_per_step(problem))
        points = 2**16 if problem.noises <= 128 else 2**14
        if problem.noises <= 3:  # where other methods have set a high standard
            points = min(max(points, 2**24 >> (dimension - 1).bit_length()), 2**19)
        points //= 1 if problem.roughness else 4  # the hedge leaves little of a smooth value
        if problem.forward.coupled:  # each round of its iteration takes them all
            points = min(points, _FOR_ROUNDS)
        kind = Sobol if dimension <= MAX_DIMENSION else MonteCarlo
        return kind(points, driver_points=min(points // 2, 2**15))

    def resampled(self, sampler: Sampler, rungs: int) -> Sampler:
        """An error in a fit reaches y0 only squared, so the fitted points grow half as fast."""
        fitted = cast(RandomSampler, sampler.resized(rungs // 2)).driver_points
        return updated(sampler.resized(rungs), driver_points=fitted)

    def refinements(
        self, problem: Problem, sampler: Sampler, steps: int
    ) -> list[tuple[Self, float]]:
        """With more features too, and more terms in the state, as its own may be too poor."""
        order = self.order + 2
        fits = indices.size(self._counts(problem)[0], order) <= _room(sampler) // 2
        return [(updated(self, order=order if fits else self.order, _wider=True), 0.5)]

    def check(self, problem: Problem, sampler: Sampler, steps: int, remedy: str = "") -> None:
        if problem.exit is not None:
            raise ValueError("FeatureChaos cannot stop at an Exit; use MarkovChaos")
        if problem.seen is not None:
            raise ValueError(
                "FeatureChaos is not valid for a PathDependent terminal value; use PathChaos"
            )
        if sampler.exact:
            raise ValueError(
                "FeatureChaos fits y on random paths, so it takes no Quadrature; leave the sampler "
                "out, or give Sobol(points)"
            )
        bases, points = self._sized(problem, sampler), sampler.total_points(1, driver=True)
        if (terms := bases[0].size) > _room(sampler):
            more = f", or give a sampler with driver_points={POINTS_PER_TERM * terms}"
            raise ValueError(
                f"FeatureChaos({self.order}) in {bases[0].variables} features has {terms:,} terms, "
                f"and {points:,} points can fit {_room(sampler):,}; lower the order or use fewer "
                f"features{more if terms <= _MOST_TERMS else ''}"
            )
        kept = 0 if problem.gaussian else 3 * ceil(steps**0.5)
        width = 4 * sum(basis.size for basis in bases) + (8 + kept) * problem.states
        if (needed := points * width * problem.dtype.itemsize) > 2 * MAX_BYTES:
            raise ValueError(
                f"FeatureChaos({self.order}) needs {needed / 2**30:.1f} GiB of memory to fit "
                f"{points:,} points, past the limit of {MAX_BYTES // 2**29} GiB; reduce the "
                "sampler's driver_points"
            )
        sampler.check(self.dimension(steps, normals_per_step(problem)), self.order, "FeatureChaos")


def _room(sampler: Sampler) -> int:
    return min(sampler.total_points(1, driver=True) // POINTS_PER_TERM, _MOST_TERMS)


def _order(variables: int, terms: int, most: int) -> int:
    """The highest that has no more terms than these."""
    return next((n for n in range(most, 1, -1) if indices.size(variables, n) <= terms), 1)
