"""The analyses of Goncalves et al. (2015). Disparity is in arcmin, and negative is near."""
