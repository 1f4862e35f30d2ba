"""Builders that wire steps into the Nipype graph, and the running of it."""
