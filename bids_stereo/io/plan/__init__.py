"""The plan: every decision and problem, from names, sidecars, headers and the recipe."""
