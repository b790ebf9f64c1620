"""Polynomials in a few functions of the state."""

from collections.abc import Callable
from math import ceil
from typing import Any, ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import ShapeDtypeStruct as Like
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..._inputs import count, updated
from ..._numerics import frozen, halve
from ...chaos import indices
from ...chaos.basis import Basis
from ...equation.problem import Problem
from ...sampling.points import chunk_size, device_count, total
from ...sampling.samplers import Draw, MonteCarlo, RandomSampler, Sampler, Sobol
from ...sampling.sobol import MAX_DIMENSION
from ...tracing.callables import as_pytree
from ...tracing.functions import trace
from ...tracing.known import Known
from ..base import EVEN, MAX_BYTES, POINTS_PER_TERM, Setting, Y
from .carried import FIRST, MEAN, PAID, Points
from .offered import Hints, OfTerminal
from .paths import Leg, Paths
from .reading import Readable
from .regression import Regression, summed
from .terms import Survey, Terms

_MOST_ORDER, _MOST_TERMS = 32, 2048
_USUAL_ORDER, _USUAL_TERMS = 16, 28  # in the features
_STATE_TERMS = {3: 35, 2: 66, 1: 129}  # the most that each order in the state may have
_HINTED = 35  # terms
_FITTED_CHUNK = 1024
_HUGE = 1e30  # stands for infinity in a sum over chunks


class FeatureChaos(Readable):
    """All polynomials up to `order` in features(t, x), and those of a low order in the state.

    Valid for any forward process, and a terminal value that is a function of x(T). The sampler's
    `driver_points` fit y at each step, and its `points` value those fits on fresh paths.

    Args:
        features: gives a number or a short vector. By default that is the terminal value, or for a
            contract what its payoff offers.
    """

    continuous: ClassVar[bool] = False
    finds_kinks: ClassVar[bool] = False

    def __init__(self, order: int, features: Callable | None = None):
        self.order = count("order", order, _MOST_ORDER)
        self.features = None if features is None else as_pytree("features", features)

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
        (number,) = cls(1)._counts(problem)
        most = max(_USUAL_TERMS, indices.size(min(number, 6), 3))
        most = most if sampler is None else min(most, _room(sampler))
        return cls(_order(number, most, _USUAL_ORDER))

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
        dimension = self.dimension(steps, problem.noises)
        points = 2**16 if problem.noises <= 128 else 2**14
        if problem.noises <= 3:  # where other methods have set a high standard
            points = min(max(points, 2**24 >> (dimension - 1).bit_length()), 2**19)
        points //= 1 if problem.roughness else 4  # the hedge leaves little of a smooth value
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
        sampler.check(self.dimension(steps, problem.noises), self.order, "FeatureChaos")

    def bind(self, setting: Setting) -> Self:
        """Its survey also serves a sweep with halved steps, so that the two sets of fits mix."""
        if self._survey is not None:
            return updated(self, setting=setting)
        problem, process, times, shifts, *_ = frozen(setting)
        groups, bases = self._of(setting.problem), self._sized(problem, setting.sampler)
        if self.leading_error(problem):
            times, shifts = halve(times), jnp.repeat(shifts / 2, 2, axis=0)
        terms = Terms(frozen(groups), process, bases, (), times[0])
        fitted = setting.sampler.total_points(1, driver=True)
        survey = Survey.of(terms, problem, times, shifts, fitted)
        return updated(self, setting=setting, _groups=groups, _bases=bases, _survey=survey)

    def unbound(self) -> Self:
        setting = self.setting._replace(key=None, mesh=None)  # type: ignore[arg-type]
        return updated(self, setting=setting, _survey=self._survey._replace(ends=None))  # type: ignore[arg-type]

    def _final(self, x: Array) -> Array:
        problem, happens = self.setting.problem, [flags[-1] for flags in self.setting.happens]
        return jax.vmap(lambda x: problem.final(x, x, happens), -1, 1)(x)

    def terminal(self, mean_only: bool) -> Y:
        """ξ is a term of its own, so it is never projected."""
        mean = frozen(self._final(self._survey.ends)).mean(axis=1)
        y = jnp.zeros((len(mean), FIRST + self._width), mean.dtype)
        return y.at[:, MEAN].set(mean).at[:, PAID].set(1)

    def scan(self, back: Callable[..., tuple], state: Any, steps: Any) -> tuple:
        """It runs once on the points that are fitted, and then on each chunk of fresh ones."""
        problem, mesh = self.setting.problem, self.setting.mesh
        fits, kept = self._swept(back, state, steps, None, *self._fitted_points())
        kept = jax.tree.map(lambda x: summed(x, mesh) / device_count(mesh), kept)
        shaped = ravel_pytree(kept)[1]
        chunks = self._chunks(chunk_size(self._width + 8 * problem.states), False)

        def fresh(chunk: tuple[Draw, Array]) -> Array:
            share = chunk[1].sum()
            found = self._swept(back, state, steps, fits, chunk[0], chunk[1] / share)[1]
            return share * jnp.minimum(ravel_pytree(found)[0], _HUGE)

        return None, jax.tree.map(jnp.add, kept, shaped(total(chunks.then(fresh), mesh)))

    def _chunks(self, size: int, fitted: bool) -> Any:
        problem, _, _, shifts, _, _, sampler, key, _ = self.setting
        random = cast(RandomSampler, sampler)
        return random.blocks(key, len(shifts), problem.noises, size, problem.dtype, driver=fitted)

    def _fitted_points(self) -> tuple[Draw, Array]:
        """All of this device's share at once."""
        chunks = self._chunks(_FITTED_CHUNK, True)
        items, counts = chunks.dealt(self.setting.mesh)

        def draw(block: Any) -> Array:
            normals = jax.vmap(lambda item: chunks.load(item)[0](block), out_axes=1)(items)
            return normals.reshape(len(normals), -1)

        weights = jax.vmap(lambda item: chunks.load(item)[1])(items)
        return draw, jnp.where(counts[:, None], weights, 0).ravel()

    def _swept(
        self, back: Callable, state: Any, steps: Any, fits: Any, draw: Draw, weights: Array
    ) -> tuple[Any, Any]:
        """The fits of each step, which it makes unless they are given, and what each step keeps."""
        problem, mesh = self.setting.problem, self.setting.mesh
        fitted = self.setting.sampler.total_points(1, driver=True)

        def begin(x: Array) -> Any:
            paid = self._final(x)
            return jax.tree.map(
                lambda y: (
                    y[..., PAID, None] * jnp.broadcast_to(paid, (*y.shape[:-1], len(weights)))
                ),
                state,
            )

        def step(leg: Leg, values: Any, inputs: tuple) -> tuple[Any, Any]:
            (times, fits), regression = inputs, None
            terms = self._terms(times.start)
            x = jax.vmap(lambda x: problem.moved(times.start, x), -1, -1)(leg.x)
            if fits is None:
                rows = terms.table(x, leg.increments)
                regression = Regression.of(rows, weights * leg.likelihood, fitted, mesh)
                fits = jax.tree.map(regression.fit, values)
            space = updated(self, _points=Points(leg, weights, terms, x, regression))
            later = jax.tree.map(lambda c, v: jnp.concatenate([c, v, 0 * v], -1), fits, values)
            now, kept = back(space, later, times)
            return jax.tree.map(space.values, now), (fits, kept)

        return Paths(self.setting, draw).backward(begin, step, (steps, fits))


def _room(sampler: Sampler) -> int:
    return min(sampler.total_points(1, driver=True) // POINTS_PER_TERM, _MOST_TERMS)


def _order(variables: int, terms: int, most: int) -> int:
    """The highest that has no more terms than these."""
    return next((n for n in range(most, 1, -1) if indices.size(variables, n) <= terms), 1)
