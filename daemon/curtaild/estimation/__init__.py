"""Interval series, baselines and rolling curtailment estimates. Arrays run time x customers."""
