"""The built-in engines against every peer that is installed, on the same data and cores.

Each step is a module with ``race(setting) -> list[Entry]``, from `benchmarks.contest.frame`.
"""
