"""The shared types, the recipe and the errors."""
