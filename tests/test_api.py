"""The public names and signatures are a promise: they may gain, but never change or go."""

import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import typer

import ftm_jax as ftm
from ftm_jax.cli.main import app

MANUAL = Path(__file__).parents[1] / "docs" / "api.md"

SIGNATURES = [
    "BSDE(forward, driver, terminal, horizon, *, events=(), exit=None, obstacle=None)",
    "Obstacle(lower=None, upper=None)",
    "SDE(x0, drift, diffusion, *, lower=None, upper=None, jumps=None, jump=None)",
    "CoupledSDE(x0, drift, diffusion, *, lower=None, upper=None)",
    "HessianDriver(fn)",
    "JumpDriver(fn)",
    "NormalJumps(intensity, mean, std)",
    "ExponentialJumps(intensity, up, mean_up, mean_down)",
    "DiscreteJumps(intensities, sizes)",
    "UncertainVol(spot, low, high, rate, *, borrow_rate=None, dividend=0.0, "
    "discrete_dividends=None, date=None)",
    "Exit(value, *, lower=None, upper=None)",
    "MarkovChaos(order)",
    "FeatureChaos(order, features=None)",
    "Move(fn, times)",
    "AffineDriver(a, b, remainder=None)",
    "American(payoff, maturity)",
    "Asian(payoff, fixings, *, average='arithmetic', past=())",
    "Basket(payoff, weights)",
    "Bermudan(payoff, dates)",
    "BestOf(payoff)",
    "BlackScholes(spot, vol, rate, *, borrow_rate=None, dividend=0.0, drift=None, "
    "correlation=None, discrete_dividends=None, jumps=None, date=None)",
    "Barrier(payoff, maturity, *, lower=None, upper=None, knock='out', rebate=0.0)",
    "Curve(times, values)",
    "Dividends(times, cash=0.0, proportion=0.0)",
    "Exotic(payoff, dates, *, past=())",
    "Heston(spot, v0, kappa, theta, sigma, rho, rate, *, borrow_rate=None, dividend=0.0, "
    "discrete_dividends=None, jumps=None, date=None)",
    "LocalVol(spot, vol, rate, *, borrow_rate=None, dividend=0.0, discrete_dividends=None, "
    "jumps=None, date=None)",
    "Joint(markets, correlation)",
    "Portfolio(positions)",
    "read_positions(path, *, root=None, sheet=None, date_order=None, decimal=None)",
    "risk(portfolio, market, *, order=2, sticky='model', side='seller')",
    "Credit(hazard=0.0, recovery=0.4, *, own_hazard=0.0, own_recovery=0.4, funding=0.0, "
    "threshold=inf)",
    "xva(portfolio, market, credit, method=None, *, key=None, mesh=None)",
    "exposure(portfolio, market, times, method=None, *, quantile=0.95, key=None, mesh=None)",
    "scenarios(portfolio, market, *, spot=(0,), vol=(0,), days=(0,))",
    "Surface(times, levels, values)",
    "Brownian(x0, scale=1.0)",
    "Call(strike)",
    "DigitalCall(strike)",
    "DigitalPut(strike)",
    "European(payoff, maturity)",
    "Event(fn, times=None)",
    "GeometricBrownian(x0, drift, vol, correlation=None)",
    "ImplicitEuler()",
    "KnockOut(payoff, dates, *, lower=None, upper=None)",
    "Method(space=None, steps=None, sampler=None, scheme=None, *, spacing=None, directions=None, "
    "slope=None)",
    "MonteCarlo(points, *, driver_points=None, smooth=False)",
    "PathChaos(order)",
    "PathDependent(fn, times)",
    "Picard(iterations)",
    "Put(strike)",
    "Quadrature(points)",
    "Quotes(strike, maturity, is_call, bid, ask=None, spot=None, *, row=None, expiry=None, "
    "root=None, date=None, exercise=None, report=(), notices=(), dropped=None, implied=None)",
    "SecondOrder()",
    "Sobol(points, *, driver_points=None, smooth=False)",
    "StateChaos(order)",
    "Straddle(strike)",
    "WorstOf(payoff)",
    "calibrate(market, contracts, prices, parameters=('vol',), *, weights=None, optimiser=None,"
    " max_iterations=None, method=None, side='seller', key=None)",
    "calibrate_chain(quotes, *, rate=None, dividend=None, american=None, fit_borrow_rate=False,"
    " method=None, progress=None, model='black-scholes', discrete_dividends=None)",
    "estimate_error(bsde, method=None, *, key=None, mesh=None)",
    "greeks(contract, market, method=None, *, side='seller', order=2, key=None, mesh=None)",
    "hedging_bsde(contract, market, *, side='seller')",
    "implied_vol(price, contract, market, *, side='seller', method=None, key=None)",
    "positive_part(u)",
    "price(contract, market, method=None, *, side='seller', key=None, mesh=None, tolerance=None)",
    "price_error(contract, market, method=None, *, side='seller', key=None)",
    "pick_method(contract, market, tolerance, *, side='seller')",
    "read_market(path)",
    "read_quotes(path, *, spot=None, date=None, expiry=None, type=None, root=None, "
    "columns=None, sheet=None, date_order=None, decimal=None, strike_scale=None, "
    "price_scale=None, expiry_time=None)",
    "solve(bsde, method=None, *, key=None, mesh=None, tolerance=None)",
    "write_market(market, path)",
]
RESULTS = {
    "Calibration": "market parameters stderr residuals converged stationary at_limit iterations "
    "loss_history",
    "ChainFit": "maturity expiry forward discount rate rate_stderr dividend borrow_rate vol "
    "vol_stderr atm_vol price_error vol_error inside_spread count used overall by_quote american "
    "notes market model",
    "ErrorEstimate": "sampling time truncation rounding total",
    "Greeks": "price delta vega theta rho borrow_rho dividend_rho correlation gamma vanna volga",
    "Solution": "y0 z0 status times coefficients z_coefficients iterates error",
}
# The classes of these have no public name, so each is found by the annotation that leads to it.
UNNAMED_RESULTS = {
    ("risk", "return"): "net by_position quantities names sticky notes",
    ("xva", "return"): "value clean cva dva fva error",
    ("exposure", "return"): "positive negative peak",
    ("ChainFit", "overall"): "market vol vol_stderr rate dividend borrow_rate price_error "
    "vol_error inside_spread used",
    ("ChainFit", "by_quote"): "expiry_index implied_vol model_price overall_price weight used "
    "reason model_vol bid ask",
}

TERMS = (
    "payoff strike maturity style dates periods average lower upper knock rebate past weights "
    "model spot vol rate borrow-rate dividend discrete-dividends levels low high drift "
    "correlation date"
)
READING = "date root sheet date-order decimal"
FLAGS = {  # besides those that every command has
    "price": f"{TERMS} v0 kappa theta sigma rho jumps greeks tolerance",
    "hedge": f"{TERMS} side steps paths seed",
    "calibrate": f"{READING} model save spot expiry expiry-time type column strike-scale "
    "price-scale rate dividend discrete-dividends american european fit-borrow-rate verbose csv",
    "risk": f"{READING} chain spot-moves vol-moves days greeks chain-root chain-expiry chain-type "
    "american european csv",
    "xva": f"{READING} hazard recovery own-hazard own-recovery funding lending threshold times "
    "quantile",
}


def signature(name):
    parameters = inspect.signature(getattr(ftm, name)).parameters.values()
    bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
    return name + str(inspect.Signature(bare))


def fields(name):
    every = dataclasses.fields(getattr(ftm, name))
    return " ".join(field.name for field in every if not field.name.startswith("_"))


def test_signatures():
    others = (*RESULTS, "Status", "ToleranceError", "AccuracyWarning")
    names = [name for name in ftm.__all__ if name not in others]
    assert sorted(map(signature, names)) == sorted(SIGNATURES)


def test_a_name_loads_only_what_it_needs():
    code = "import sys, ftm_jax; ftm_jax.solve; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "ftm_jax.solver.solve" in loaded
    assert not loaded & {"ftm_jax.pricing", "ftm_jax.quotes", "optax", "scipy.optimize"}


FIRST_USED_UNDER_JIT = """
import jax, ftm_jax as ftm

def mean(x0):
    [getattr(ftm, name) for name in ftm.__all__]
    bsde = ftm.BSDE(ftm.Brownian(x0), ftm.AffineDriver(0.0, 0.0), lambda x: x**2, 1.0)
    return ftm.solve(bsde, ftm.Method(ftm.StateChaos(2), 1)).y0

with jax.checking_leaks():
    print(jax.jit(mean)(2.0))
from ftm_jax.tracing.compiling import is_transformed
assert not is_transformed()
"""


def test_the_first_use_of_the_names_may_be_under_jit():
    printed = subprocess.check_output([sys.executable, "-c", FIRST_USED_UNDER_JIT], text=True)
    assert abs(float(printed) - 5) < 1e-4


def test_fields_of_results():
    assert {name: fields(name) for name in RESULTS} == RESULTS
    assert fields("Portfolio") == "quantities contracts names notes"


def test_fields_of_results_without_a_public_class():
    for (name, part), expected in UNNAMED_RESULTS.items():
        kind = inspect.get_annotations(getattr(ftm, name))[part]
        assert " ".join(inspect.get_annotations(kind)) == expected


def test_methods_of_results():
    to_dict = inspect.get_annotations(ftm.risk)["return"].to_dict
    methods = (ftm.Solution.at, ftm.Solution.along, ftm.ChainFit.quote_risk, to_dict)
    assert [list(inspect.signature(method).parameters)[1:] for method in methods] == [
        ["t", "x"],
        ["increments"],
        ["portfolio"],
        [],
    ]
    derived = {"Solution": "method", "Calibration": "message undetermined"}
    for name, attributes in (derived | {"Quotes": "dropped mid total"}).items():
        assert set(attributes.split()) <= set(dir(getattr(ftm, name)))
    assert list(ftm.ToleranceError.__annotations__) == ["result", "error", "method"]
    assert issubclass(ftm.ToleranceError, ValueError)
    assert issubclass(ftm.AccuracyWarning, UserWarning)


def test_flags_of_the_command():
    commands = typer.main.get_command(app).commands
    assert commands.keys() == FLAGS.keys()
    for name, own in FLAGS.items():
        words = [word for each in commands[name].params for word in each.opts + each.secondary_opts]
        expected = {f"--{flag}" for flag in f"{own} json plot device precision".split()}
        assert {word for word in words if word.startswith("-")} == expected


def test_status_codes():
    names = ["OK", "INVALID_INPUT", "STEP_TOO_LONG", "NOT_FINITE", "SHIFT_TOO_LARGE"]
    names += ["TAILS_TOO_HEAVY", "NO_RANGE", "INACCURATE", "NOT_PARABOLIC", "DIVERGED"]
    assert [ftm.Status(code).name for code in range(10)] == names


def test_the_manual_names_everything():
    assert set(ftm.__all__) <= set(re.findall(r"`(\w+)", MANUAL.read_text("utf-8")))
