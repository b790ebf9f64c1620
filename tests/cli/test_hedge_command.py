import pytest

from tests.references.closed_forms import black_scholes


def test_json_table_and_plot(ftm, tmp_path):
    command = (
        "hedge --payoff put --strike 100 --spot 100 --vol 0.2 --rate 0.03 --maturity 1 --paths 2000"
    )
    result = ftm(command + " --json --plot", tmp_path / "hedge.svg").json
    assert list(result) == ["contract", "side", "price", "steps", "paths", "hedged", "unhedged"]
    assert list(result["hedged"]) == ["mean", "std", "rms", "p01", "p99"]
    assert (result["steps"], result["paths"]) == (52, 2000)
    assert result["price"] == pytest.approx(black_scholes("put", 100, 100, 0.2, 0.03, 1))
    assert result["hedged"]["std"] < result["unhedged"]["std"] / 5
    assert b"<svg" in (tmp_path / "hedge.svg").read_bytes()
    assert f"{result['hedged']['std']:.4g}" in ftm(command).out
    assert ftm(command + " --json --seed 2").json["hedged"] != result["hedged"]
