"""The binocular energy model of Alvarez et al. (2021)."""
