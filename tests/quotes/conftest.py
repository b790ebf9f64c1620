import pytest

from ftm_jax.quotes import read_quotes


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file."""

    def read(content, **options):
        path = tmp_path / "chain.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_quotes(path, **options)

    return read


@pytest.fixture
def refusal(read):
    """The message with which a file is refused, which must be one printable line."""

    def refusal(content, **options):
        with pytest.raises(ValueError) as caught:
            read(content, **options)
        assert str(caught.value).isprintable()
        return str(caught.value)

    return refusal
