"""Pictures for the reports. Each function takes arrays and returns WebP bytes."""
