"""`python -m ftm_jax` is the `ftm` command."""

from .cli.main import main

if __name__ == "__main__":
    main()
