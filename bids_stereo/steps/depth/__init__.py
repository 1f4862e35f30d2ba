"""The steps of the analyses of position in depth."""
