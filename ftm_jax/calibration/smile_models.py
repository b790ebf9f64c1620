"""Fitting a model of the smile to a chain, with prices from the solver."""

from collections.abc import Callable

import numpy as np

from ..pricing.contracts.early import American
from ..pricing.contracts.european import European
from ..pricing.markets.funded import Funded
from ..pricing.price import price
from ..pricing.struck import CallOrPut
from ..solver.method import Method
from .chain_fit import ChainFit
from .heston_fit import HestonFit
from .surface_fit import SurfaceFit
from .targets import Smiles, Targets
from .term_structure import Terms
from .vanilla import Column, Options

Progress = Callable[[str, int, int], None]

MODELS: dict[str, type[Smiles]] = {"local-vol": SurfaceFit, "heston": HestonFit}
_ROUNDS = 4
_AGREED, _NEGLIGIBLE = 0.1, 0.02  # the rough model's error, beside the residuals and beside 1
_AMERICAN_BLOCK = 8


def fitted(
    model: str, targets: Targets, terms: Terms, options: Options, fit: ChainFit, report: Progress
) -> tuple[Funded, Column, tuple[str, ...]]:
    """The market, its price of every quote, and notes.

    The model fits by its rough prices, plus what they last lacked of the solver's, until that no
    longer changes.
    """
    smiles, defect = MODELS[model](targets, terms), np.zeros_like(targets.value)
    unit, used = (fit.discount * fit.forward)[targets.expiry], options[targets.rows]
    intrinsic = np.maximum(used.sign * (1 - targets.strike), 0)
    book = European(CallOrPut(options.strike, options.sign), options.maturity)
    parameters, tried = smiles.start, []
    for done in range(_ROUNDS):
        report(model, done, _ROUNDS)
        parameters = smiles.descend(parameters, defect)
        prices = np.asarray(price(book, smiles.market(parameters)), float)
        values, rough = prices[targets.rows] / unit - intrinsic, smiles.rough(parameters)
        residuals = smiles.residuals(values)
        miss, surprise = (
            _size(x) for x in (residuals, residuals - smiles.residuals(rough + defect))
        )
        tried.append((miss, done, parameters, prices))
        if surprise < max(_AGREED * miss, _NEGLIGIBLE):
            break
        defect = values - rough
    else:
        *_, parameters, prices = min(tried)
    report(model, _ROUNDS, _ROUNDS)
    market = smiles.market(parameters)
    if options.american:
        prices = _american(options, market, smiles.american_method, report)
    return market, prices, smiles.notes(parameters)


def _size(residuals: Column) -> float:
    return float(np.mean(residuals**2) ** 0.5)


def _american(options: Options, market: Funded, method: Method | None, report: Progress) -> Column:
    """Each takes a sweep of its own. Blocks of one size share a program."""
    count, prices = len(options.strike), []
    for first in range(0, count, _AMERICAN_BLOCK):
        report("American prices", first, count)
        block = options[np.minimum(first + np.arange(_AMERICAN_BLOCK), count - 1)]
        payoff = CallOrPut(block.strike, block.sign)
        prices.append(np.asarray(price(American(payoff, block.maturity), market, method), float))
    report("American prices", count, count)
    return np.concatenate(prices)[:count]
