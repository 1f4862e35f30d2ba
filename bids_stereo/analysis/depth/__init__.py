"""Position in depth: decoding and encoding models (Henderson et al. 2019)."""
