"""The science, on arrays."""
