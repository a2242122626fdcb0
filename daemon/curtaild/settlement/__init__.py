"""Baselines and delivery: what the utility pays on."""
