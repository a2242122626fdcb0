"""Curtailment vectors and a target in, customer-strategy pairs out."""
