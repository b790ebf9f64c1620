"""The study of `estimate_error`, `price_error` and `tolerance=`."""
