"""Interchangeable implementations of the preprocessing steps, behind one contract a step."""
