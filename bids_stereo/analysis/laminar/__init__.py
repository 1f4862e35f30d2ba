"""Responses across cortical depth."""
