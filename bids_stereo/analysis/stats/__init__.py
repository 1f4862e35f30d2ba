"""Nulls, intervals and the group summary, shared by all analyses."""
