"""QuantLib's finite differences. A year has 360 days, so that every date is a whole day."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql

from .problems import Row, Rung, Terms
from .quantlib import TODAY, YEAR, curve, process, rung


def _date(time: float) -> Any:
    return TODAY + round(360 * time)


def _local(terms: Terms, flat: Any) -> Any:
    """QuantLib's surface is linear in the spot, so it gets enough levels to match ours."""
    knots = np.asarray(terms.levels, float)
    levels = np.unique(np.append(np.geomspace(knots.min(), knots.max(), 2000), knots).round(8))
    rows = zip(np.log(knots), terms.vols, strict=True)
    columns = np.transpose([np.interp(np.log(levels), *row) for row in rows])
    # It is linear in time too, so each column stands at both ends of its period.
    ends = np.array([0, *terms.expiries[:-1], 2 * terms.expiries[-1]])
    times = np.column_stack([ends[:-1] + 1e-9, ends[1:]]).ravel().tolist()
    values = ql.Matrix(np.repeat(columns, 2, axis=1).tolist())
    surface = ql.FixedLocalVolSurface(TODAY, times, levels.tolist(), values, YEAR)
    surface.enableExtrapolation()
    return ql.GeneralizedBlackScholesProcess(
        ql.makeQuoteHandle(terms.spot),
        flat.dividendYield(),
        flat.riskFreeRate(),
        flat.blackVolatility(),
        ql.LocalVolTermStructureHandle(surface),
    )


def _engine(terms: Terms, steps: int, nodes: int) -> Any:
    if terms.heston:
        market = curve(terms.rate), curve(terms.dividend), ql.makeQuoteHandle(terms.spot)
        if terms.jumps:
            model = ql.BatesModel(ql.BatesProcess(*market, *terms.heston, *terms.jumps))
            return ql.FdBatesVanillaEngine(model, steps, nodes, nodes // 4)
        model = ql.HestonModel(ql.HestonProcess(*market, *terms.heston))
        return ql.FdHestonVanillaEngine(model, steps, nodes, nodes // 2)
    flat = process(terms.spot, terms.vol, terms.dividend, terms.rate)
    if terms.kind == "european" and terms.vols is None:  # among the positions of a portfolio
        return ql.AnalyticEuropeanEngine(flat)
    if terms.barrier:
        return ql.FdBlackScholesBarrierEngine(flat, steps, nodes, 2)
    if terms.vols is not None:
        scheme = ql.FdmSchemeDesc.Douglas()
        return ql.FdBlackScholesVanillaEngine(_local(terms, flat), steps, nodes, 2, scheme, True)
    if terms.drops:
        times, amounts = terms.drops
        paid = ql.DividendVector([_date(time) for time in times], amounts)
        return ql.FdBlackScholesVanillaEngine(flat, paid, steps, nodes)
    return ql.FdBlackScholesVanillaEngine(flat, steps, nodes)


def _option(steps: int, nodes: int, terms: Terms, elapsed: float) -> Any:
    end, american = _date(terms.maturity - elapsed), terms.kind == "american"
    exercise = ql.AmericanExercise(TODAY, end) if american else ql.EuropeanExercise(end)
    if terms.barrier:
        call = ql.PlainVanillaPayoff(ql.Option.Call, terms.strike)
        option = ql.BarrierOption(ql.Barrier.DownOut, terms.barrier, 0.0, call, exercise)
    else:
        option = ql.VanillaOption(ql.PlainVanillaPayoff(int(terms.sign), terms.strike), exercise)
    option.setPricingEngine(_engine(terms, steps, nodes))
    return option


def _grids(terms: Terms) -> list[list[tuple[int, int]]]:
    """Ladders of steps and nodes, one for each ratio of the two that may suit the problem."""
    if terms.heston:
        shapes = (1, 2) if terms.kind == "american" else (0.25, 0.5)
    elif terms.drops:
        shapes = (1, 2, 4)
    elif terms.vols is not None or terms.barrier:
        shapes = (0.125, 0.25, 0.5) if terms.size == 1 else (0.5, 1, 2)
    else:
        return [[(n, 2 * n // 3) for n in (60, 120, 180, 240, 270, 330, 420, 540, 750, 1200)]]
    nodes = [round(25 * 2 ** (rung / 2)) for rung in range(20)]
    return [[(max(round(shape * n), 4), n) for n in nodes] for shape in shapes]


def ladder(row: Row, contestant: str) -> Iterator[Rung]:
    for number, grids in enumerate(_grids(row.terms)):
        for steps, nodes in grids:
            label, option = f"{steps:,} steps, {nodes:,} nodes", partial(_option, steps, nodes)
            yield rung(label, option, row, own_delta=True)._replace(ladder=number)
