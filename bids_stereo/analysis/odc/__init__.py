"""Ocular dominance columns across cortical depth (de Hollander et al. 2021)."""
