"""Fitting a model of the smile to a chain, with prices from the solver."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..pricing.markets.funded import Funded
from . import parametric
from .chain_fit import ChainFit
from .layout import split
from .premiums import american_prices
from .repricing import european_prices
from .targets import Parameters, Smiles, Targets
from .term_structure import Terms
from .vanilla import Column, Options

Progress = Callable[[str, int, int], None]

MODELS = ("local-vol", *parametric.NAMES)
_ROUNDS = 4
_AGREED, _NEGLIGIBLE = 0.1, 0.02  # the rough model's error, beside the residuals and beside 1


def _model(name: str, targets: Targets) -> Smiles:
    """They need parts of SciPy that take a third of a second to import."""
    from .parametric_fit import ParametricFit
    from .surface_fit import SurfaceFit

    return ParametricFit(targets, name) if name in parametric.NAMES else SurfaceFit(targets)


class Response(NamedTuple):
    """What a fit keeps for the risk to its quotes."""

    targets: Targets
    parameters: Parameters
    defect: Column
    noise: Column | None

    def __call__(self, fit: ChainFit, gradient: np.ndarray) -> Column:
        smiles, risk = _model(fit.model, self.targets), np.zeros(len(fit.by_quote.used))
        smiles.noise = self.noise
        found = smiles.quote_risk(self.parameters, self.defect, fit.market, gradient)
        risk[self.targets.rows] = found
        return risk


def fitted(
    model: str, targets: Targets, terms: Terms, options: Options, fit: ChainFit, report: Progress
) -> tuple[Funded, Column, tuple[str, ...], Response]:
    """The market, its price of every quote, notes, and how it follows the quotes.

    The model fits by its rough prices, plus what they last lacked of the solver's, until that no
    longer changes.
    """
    report(model, 0, _ROUNDS)
    smiles, defect = _model(model, targets), np.zeros_like(targets.value)
    unit, used = (fit.discount * fit.forward)[targets.expiry], options[targets.rows]
    intrinsic = np.maximum(used.sign * (1 - targets.strike), 0)
    parameters, tried = smiles.start(), []
    for done in range(_ROUNDS):
        report(model, done, _ROUNDS)
        parameters = smiles.descend(parameters, defect)
        prices = european_prices(options, smiles.market(parameters, terms))
        values, rough = prices[targets.rows] / unit - intrinsic, smiles.rough(parameters)
        values = np.where(refused := np.isnan(values), rough + defect, values)
        residuals = smiles.residuals(values)
        miss, surprise = (
            _size(x) for x in (residuals, residuals - smiles.residuals(rough + defect))
        )
        tried.append((refused.sum(), miss, done, parameters, prices))
        if surprise < max(_AGREED * miss, _NEGLIGIBLE):
            break
        defect = values - rough
    else:
        *_, parameters, prices = min(tried)
    report(model, _ROUNDS, _ROUNDS)
    market, notes = smiles.market(parameters, terms), smiles.notes(parameters)
    if options.american:
        groups = split(fit.by_quote.expiry_index, len(fit.maturity))
        for rows, done in zip(groups, np.cumsum(fit.count), strict=True):
            report("American prices", int(done) - len(rows), len(prices))
            prices[rows] = american_prices(options[rows], market, prices[rows])
        report("American prices", len(prices), len(prices))
    if refused := np.isnan(prices).sum():
        notes += (
            f"The solver cannot price {refused} of {len(prices)} quotes in the fitted market, so "
            "they have no model price and count as outside their spreads. Do not trust it there.",
        )
    return market, prices, notes, Response(targets, parameters, defect, smiles.noise)


def _size(residuals: Column) -> float:
    return float(np.mean(residuals**2) ** 0.5)
