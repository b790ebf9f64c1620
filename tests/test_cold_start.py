import math

import pytest

from experiments.cold_start import Run, cells, disagreements


@pytest.mark.parametrize(
    ("gamma", "agrees"), [(0.030_02, True), (0.030_04, False), (math.nan, False)]
)
def test_each_result_is_compared_at_its_own_scale(gamma, agrees):
    before, now = (Run(1, 1, {"price": 25.0, "gamma": value}) for value in (0.03, gamma))
    assert [text.split()[0] for text in disagreements(before, now)] == ["gamma"] * (not agrees)


def test_a_row_has_medians_and_the_ratio_of_now_to_before():
    before = [Run(cold, 0.002, {}) for cold in (90, 3, 4)]
    now = [Run(cold, 0.003, {}) for cold in (1, 20, 0.5)]
    row = "4.00 s|1.00 s|0.25|2.00 ms|3.00 ms|1.50|1,000|100|0.10"
    assert "|".join(cells(before, now, [1000, 100])) == row
