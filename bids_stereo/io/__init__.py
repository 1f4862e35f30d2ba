"""BIDS, the plan and file formats."""
