"""The public names. Everything else in the package may change between releases."""

from .bsde.equation import BSDE, AffineDriver, Event, PathDependent
from .bsde.error import ErrorEstimate, estimate_error
from .bsde.forward import SDE, Brownian, GeometricBrownian
from .bsde.method import Method
from .bsde.schemes import ImplicitEuler, Picard, SecondOrder
from .bsde.solution import Solution, Status
from .bsde.solve import solve
from .calibration.calibrate import Calibration, calibrate
from .calibration.chain import calibrate_chain
from .calibration.chain_fit import ChainFit
from .calibration.implied_vol import implied_vol
from .chaos.spaces import PathChaos, StateChaos
from .pricing.contracts import American, Asian, Bermudan, European, KnockOut
from .pricing.equation import hedging_bsde
from .pricing.greeks import Greeks, greeks
from .pricing.market import BlackScholes
from .pricing.multi_asset import Basket, BestOf, WorstOf
from .pricing.payoffs import (
    Call,
    DigitalCall,
    DigitalPut,
    Put,
    Straddle,
)
from .pricing.price import price
from .quotes import Quotes, read_quotes
from .sampling.cells import positive_part
from .sampling.samplers import MonteCarlo, Quadrature, Sobol

__all__ = [
    "BSDE",
    "SDE",
    "AffineDriver",
    "American",
    "Asian",
    "Basket",
    "Bermudan",
    "BestOf",
    "BlackScholes",
    "Brownian",
    "Calibration",
    "Call",
    "ChainFit",
    "DigitalCall",
    "DigitalPut",
    "ErrorEstimate",
    "European",
    "Event",
    "GeometricBrownian",
    "Greeks",
    "ImplicitEuler",
    "KnockOut",
    "Method",
    "MonteCarlo",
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
    "WorstOf",
    "calibrate",
    "calibrate_chain",
    "estimate_error",
    "greeks",
    "hedging_bsde",
    "implied_vol",
    "positive_part",
    "price",
    "read_quotes",
    "solve",
]
