"""Write examples/synthetic_chain.csv: Black-Scholes prices under a mild smile."""

import datetime
import math
from pathlib import Path
from statistics import NormalDist

SPOT, RATE, DIVIDEND = 100.0, 0.04, 0.015
DATE = datetime.date(2025, 1, 15)
EXPIRIES = ("2025-02-21", "2025-04-17", "2025-07-18", "2026-01-16")
STRIKES = (80, 85, 90, 92.5, 95, 97.5, 100, 102.5, 105, 107.5, 110, 115, 120)


def smile(log_moneyness: float) -> float:
    """20% at the forward, higher for low strikes."""
    return 0.2 - 0.1 * log_moneyness + 0.25 * log_moneyness**2


def price(sign: int, strike: float, maturity: float) -> float:
    """A call for sign 1, a put for sign -1."""
    forward = SPOT * math.exp((RATE - DIVIDEND) * maturity)
    log_moneyness = math.log(strike / forward)
    deviation = smile(log_moneyness) * math.sqrt(maturity)
    d1 = -log_moneyness / deviation + deviation / 2
    cdf = NormalDist().cdf
    value = forward * cdf(sign * d1) - strike * cdf(sign * (d1 - deviation))
    return sign * math.exp(-RATE * maturity) * value


def chain() -> str:
    """The file's text. Spreads are rounded outwards to cents, so each holds its true price."""
    lines = [
        "# Synthetic quotes and not market data: made by experiments/make_synthetic_chain.py",
        f"# European options; rate {RATE:.1%}; dividend yield {DIVIDEND:.1%}; "
        f"volatility {smile(0):.0%} at the forward with a mild smile",
        "quote_date,spot,expiry,type,strike,bid,ask",
    ]
    for expiry in EXPIRIES:
        maturity = (datetime.date.fromisoformat(expiry) - DATE).days / 365
        for name, sign in (("call", 1), ("put", -1)):
            for strike in STRIKES:
                value = price(sign, strike, maturity)
                half_spread = 0.01 + 0.005 * value
                bid = max(math.floor(100 * (value - half_spread)), 0) / 100
                ask = math.ceil(100 * (value + half_spread)) / 100
                lines.append(f"{DATE},{SPOT:.2f},{expiry},{name},{strike:g},{bid:.2f},{ask:.2f}")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    target = Path(__file__).parents[1] / "examples" / "synthetic_chain.csv"
    target.write_text(chain(), encoding="utf-8", newline="\n")
