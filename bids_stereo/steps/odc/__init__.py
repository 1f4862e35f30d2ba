"""The steps of the ocular dominance analyses."""
