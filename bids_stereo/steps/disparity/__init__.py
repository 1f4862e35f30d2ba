"""The steps of the disparity analyses."""
