"""The sweep of `FeatureChaos`: fits on some paths, and then their values on fresh ones."""

from collections.abc import Callable
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..._inputs import updated
from ..._numerics import frozen, halve, ratio, safe_sqrt
from ...chaos.basis import Basis
from ...equation.dated import Event
from ...sampling.points import chunk_size, device_count, total
from ...sampling.samplers import STANDARD_ERRORS, Draw, RandomSampler
from ...tracing.known import Known
from ..space import Found, Space
from ..stepwise.operations import Setting, Y
from ..stepwise.sweep import Swept
from ..stepwise.trial import Trial
from .carried import FIRST, MEAN, PAID, Points
from .least_squares import Regression, summed
from .paths import BackwardPaths, Leg, normals_per_step
from .reading import FitReader
from .terms import FeatureTerms, PilotScalings

_FITTED_CHUNK = 1024
_LEAST_LEFT = 0.1  # of the variance of the finer sweep, as that of two noisy ones may cancel
_OF_EXERCISE = 0.04  # of y0, times the share of the variance that is left: what a poor rule loses
_OF_MISFIT = 0.02  # of the deviation that is left, where the fits move the paths
_HUGE = 1e30  # stands for infinity in a sum over chunks


class Fits(FitReader):
    @classmethod
    def of(
        cls, space: Space, setting: Setting, groups: tuple[Known, ...], bases: tuple[Basis, ...]
    ) -> Self:
        """Its survey also serves a sweep with halved steps, so that the two sets of fits mix."""
        problem, process, times, shifts, *_ = frozen(setting)
        if space.leading_error(problem):
            times, shifts = halve(times), jnp.repeat(shifts / 2, 2, axis=0)
        terms = FeatureTerms(frozen(groups), process, bases, (), times[0])
        fitted = setting.sampler.total_points(1, driver=True)
        survey = PilotScalings.of(terms, problem, times, shifts, fitted)
        return updated(cls(space, setting), _groups=groups, _bases=bases, _survey=survey)

    def reader(self) -> Self:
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

    def run_trial(self, found: Found) -> Trial | None:
        return None if self.setting.problem.remainder is None else Trial.of(self, found)

    def missed(self, trial: Trial | None, swept: Swept) -> tuple[Array | float, ...]:
        """What the fits leave is all that varies at time 0, and it acts only to second order."""
        problem, noise = self.setting.problem, swept.variances[0]
        left, spread = noise, swept.variances.max(axis=0)
        if swept.rough_variances is not None:  # the mixture takes out what long steps leave
            rough = swept.rough_variances[0]
            noise, left = 4 * noise + rough, jnp.maximum(2 * noise - rough, _LEAST_LEFT * noise)
        at_stake = jnp.minimum(safe_sqrt(spread), jnp.abs(swept.centres[0]))
        loss = _OF_EXERCISE * any(map(_decides, problem.events)) * at_stake * ratio(left, spread)
        if problem.forward.coupled:
            loss += _OF_MISFIT * safe_sqrt(left)
        if trial is not None:
            loss += trial.convexity(problem, safe_sqrt(left))
        return STANDARD_ERRORS * safe_sqrt(noise / self.setting.sampler.points), 0.0, loss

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
        width = normals_per_step(problem)
        return random.blocks(key, len(shifts), width, size, problem.dtype, driver=fitted)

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
            terms = self._terms(times.start)._replace(loads=leg.loads)
            x = jax.vmap(lambda x: problem.moved(times.start, x), -1, -1)(leg.x)
            if fits is None:
                rows = terms.table(x, leg.increments)
                regression = Regression.of(rows, weights * leg.likelihood, fitted, mesh)
                fits = jax.tree.map(regression.fit, values)
            ops = updated(self, _points=Points(leg, weights, terms, x, regression))
            later = jax.tree.map(lambda c, v: jnp.concatenate([c, v, 0 * v], -1), fits, values)
            now, kept = back(ops, later, times)
            return jax.tree.map(ops.values, now), (fits, kept)

        return BackwardPaths(self.setting, draw).backward(begin, step, (steps, fits))


def _decides(event: Event) -> bool:
    """Whether it acts on what the fit says, as exercise does and a barrier does not."""
    fn = cast(Known, event.fn)
    return not event.moves and (fn.kinks_with(2) or not (fn.jumps or fn.jumps_with(1)))
