"""From the images of an MP2RAGE to a clean T1w, quantitative maps and masks."""
