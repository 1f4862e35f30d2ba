"""Image geometry and correction, on arrays."""
