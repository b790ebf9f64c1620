"""A problem with a known answer."""

from typing import NamedTuple

import numpy as np

import ftm_jax as ftm


class Case(NamedTuple):
    subject: tuple  # an equation alone, or a contract and a market
    truth: float | np.ndarray
    known_to: float = 1e-14  # the reference's relative accuracy

    def value(self, method=None, **options):
        if len(self.subject) == 1:
            return np.asarray(ftm.solve(*self.subject, method, **options).y0, float)
        return np.asarray(ftm.price(*self.subject, method, **options), float)

    def estimate(self, method=None, **options):
        estimator = ftm.estimate_error if len(self.subject) == 1 else ftm.price_error
        return estimator(*self.subject, method, **options)
