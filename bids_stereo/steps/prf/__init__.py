"""The steps of the receptive-field analyses."""
