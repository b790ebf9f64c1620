"""The public names. Everything else in the package may change between releases."""

from .calibration.calibrate import Calibration, calibrate
from .calibration.chain import calibrate_chain
from .calibration.chain_fit import ChainFit
from .calibration.implied_vol import implied_vol
from .equation.bsde import BSDE
from .equation.dated import Event, Move, PathDependent
from .equation.driver import AffineDriver
from .equation.exit import Exit
from .equation.processes.brownian import Brownian
from .equation.processes.geometric import GeometricBrownian
from .equation.processes.sde import SDE
from .pricing.contracts.asian import Asian
from .pricing.contracts.barrier import Barrier
from .pricing.contracts.early import American, Bermudan
from .pricing.contracts.european import European
from .pricing.contracts.exotic import Exotic
from .pricing.contracts.knock_out import KnockOut
from .pricing.equation import hedging_bsde
from .pricing.error import price_error
from .pricing.greeks import Greeks, greeks
from .pricing.markets.black_scholes import BlackScholes
from .pricing.markets.curves import Curve
from .pricing.markets.dividends import Dividends
from .pricing.markets.heston import Heston
from .pricing.markets.local_vol import LocalVol
from .pricing.markets.surface import Surface
from .pricing.multi_asset import Basket, BestOf, WorstOf
from .pricing.price import pick_method, price
from .pricing.struck import Call, DigitalCall, DigitalPut, Put, Straddle
from .quotes import Quotes, read_quotes
from .sampling.cells import positive_part
from .sampling.quadrature import Quadrature
from .sampling.samplers import MonteCarlo, Sobol
from .solver.error import ErrorEstimate, estimate_error
from .solver.method import Method
from .solver.schemes import ImplicitEuler, Picard, SecondOrder
from .solver.solution import Solution, Status
from .solver.solve import solve
from .solver.tolerance import ToleranceError
from .spaces.feature.space import FeatureChaos
from .spaces.markov.space import MarkovChaos
from .spaces.path import PathChaos
from .spaces.state import StateChaos
from .storage.market_file import read_market, write_market

__all__ = [
    "BSDE",
    "SDE",
    "AffineDriver",
    "American",
    "Asian",
    "Barrier",
    "Basket",
    "Bermudan",
    "BestOf",
    "BlackScholes",
    "Brownian",
    "Calibration",
    "Call",
    "ChainFit",
    "Curve",
    "DigitalCall",
    "DigitalPut",
    "Dividends",
    "ErrorEstimate",
    "European",
    "Event",
    "Exit",
    "Exotic",
    "FeatureChaos",
    "GeometricBrownian",
    "Greeks",
    "Heston",
    "ImplicitEuler",
    "KnockOut",
    "LocalVol",
    "MarkovChaos",
    "Method",
    "MonteCarlo",
    "Move",
    "PathChaos",
    "PathDependent",
    "Picard",
    "Put",
    "Quadrature",
    "Quotes",
    "SecondOrder",
    "Sobol",
    "Solution",
    "StateChaos",
    "Status",
    "Straddle",
    "Surface",
    "WorstOf",
    "calibrate",
    "calibrate_chain",
    "estimate_error",
    "greeks",
    "hedging_bsde",
    "implied_vol",
    "positive_part",
    "price",
    "price_error",
    "pick_method",
    "ToleranceError",
    "read_market",
    "read_quotes",
    "solve",
    "write_market",
]
