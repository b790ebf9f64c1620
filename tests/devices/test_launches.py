"""Large books and paths take few, large kernels on an accelerator. Nothing here is timed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from experiments.accelerator import checks, work
from experiments.accelerator.launches import LARGE_GPU, UNKNOWN_ROUNDS, launches
from ftm_jax.pricing.books import flattened
from ftm_jax.pricing.netting.positions import Holding
from ftm_jax.tracing.target import Target, tracing_for
from tests.devices.problems import two_rates

FLAT, QUARTERS = ftm.BlackScholes(100, 0.2, 0.03), np.arange(1, 5) / 4


def test_the_count_follows_loops_and_branches():
    def squared(x):
        return jnp.sin(x @ x)  # one kernel

    def of(fn, **options):
        return launches(lambda: fn(jnp.eye(3)), **options)

    def loop(x):
        return jax.lax.fori_loop(0, 7, lambda _, x: squared(squared(x)), x)

    def branch(x):
        return jax.lax.cond(x.sum() > 0, loop, squared, x)

    assert of(squared) == 1
    assert of(loop) == 7 * 3
    assert of(lambda x: jax.lax.map(loop, jnp.stack([x, x]))) == 2 * (1 + 7 * 3 + 1)
    assert of(lambda x: jax.lax.while_loop(lambda x: x.sum() < 9, squared, x)) == UNKNOWN_ROUNDS * 3
    assert (of(branch), of(branch, side=min)) == (2 + 7 * 3, 2 + 1)


def american_book(market, method=None):
    return lambda size: ftm.price(ftm.American(ftm.Put(work.strikes(size)), 1), market, method)


def asians(size):
    return ftm.price(ftm.Asian(ftm.Call(work.strikes(size)), np.arange(1, 13) / 12), FLAT)


def implied_vols(size):
    return ftm.implied_vol(np.full(size, 25.0), ftm.European(ftm.Call(work.strikes(size)), 1), FLAT)


def bermudan(paths):
    return work.many_assets(5, ftm.Method(sampler=ftm.Sobol(paths)))


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


SERIES = ftm.Method(ftm.StateChaos(256))
HESTON = ftm.Heston(100, **checks.HESTON, rate=0.03)


# The large sizes fit a card of 80 GB. Each bound is about a quarter above the count on JAX 0.10.
@pytest.mark.parametrize(
    ("run", "few", "many", "most"),
    [
        (work.americans, 16, 10_000, 8_400),
        (asians, 4, 64, 300),
        slow(american_book(FLAT, SERIES), 16, 1_000, 4_300),
        slow(american_book(HESTON), 4, 500, 37_000),
        slow(work.europeans, 16, 100_000, 100_000),
        slow(implied_vols, 16, 10_000, 350),
        slow(work.many_states, 2**14, 2**19, 1_200),
        slow(bermudan, 2**14, 2**20, 2_400),
        slow(work.exposure, 2**12, 2**17, 37_000),
        slow(lambda size: work.exposure(2**15, size), 2, 20, 37_000),
    ],
    ids="surface asians series elements transposed vols states regression paths positions".split(),  # noqa: SIM905
)
def test_more_contracts_or_paths_launch_no_more_kernels(run, few, many, most):
    small, large = (launches(lambda size=size: run(size)) for size in (few, many))
    assert large <= 1.02 * small  # as a sum over more points may take a few more
    assert large <= most


def test_a_book_past_the_memory_takes_rounds():
    small = Target.accelerator("gpu", 2**30)  # which holds 225 of these
    one, four = (launches(lambda size=size: work.americans(size), small) for size in (200, 800))
    assert four == pytest.approx(4 * one, rel=0.01)


@pytest.mark.slow
def test_a_book_that_is_read_from_leaders_skips_its_spare_rounds_in_blocks():
    """How many leaders it solves depends on the strikes, so this counts only what else it does."""
    book = ftm.European(ftm.Straddle(work.strikes(10_000)), 1)
    assert launches(lambda: ftm.price(book, two_rates()), side=min) < 1_000


@pytest.mark.slow
@pytest.mark.parametrize("name", ["StateChaos: HJB on 100 states", "Transposed: a book under CEV"])
def test_an_accelerators_sizes_give_the_same_accuracy(name):
    with tracing_for(LARGE_GPU):
        assert all(miss.passes for miss in checks.compared(name, "double"))


@pytest.mark.parametrize("at_once", [1, 2, 3, 9])
def test_positions_that_fill_the_last_batch_add_nothing(at_once):
    book = flattened(ftm.European(ftm.Call([1.0, 2, 3, 4, 5]), 1))
    holding = Holding(book, jnp.array([1.0, 10, 100, 1_000, 10_000]))
    with tracing_for(Target("gpu", 7 * at_once)):
        assert holding.total(lambda own, quantity: quantity * own.payoff.strike, 7) == 54_321


@pytest.mark.slow
@pytest.mark.parametrize(
    "book",
    [
        ftm.American(ftm.Put(work.strikes(5)), [0.5, 1, 1, 0.25, 1]),
        ftm.Asian(ftm.Call(work.strikes(5)), QUARTERS),
    ],
    ids=["followed", "regressed"],
)
def test_positions_in_batches_add_up_as_they_do_in_turn(book, compile_quickly):
    held, method = (
        ftm.Portfolio([(np.array([1, -2, 3, 1, -1]), book)]),
        ftm.Method(None, 8, ftm.Sobol(256)),
    )

    def exposure():
        return np.array(ftm.exposure(held, FLAT, [0.3, 0.6], method))

    in_turn = exposure()
    with tracing_for(LARGE_GPU):
        assert_allclose(exposure(), in_turn, rtol=1e-6)
