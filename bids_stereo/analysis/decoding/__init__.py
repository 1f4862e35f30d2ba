"""Cross-validated classification of trials, with a permutation null."""
