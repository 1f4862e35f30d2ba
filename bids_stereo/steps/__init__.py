"""Typed functions from files to files: read, call, write."""
