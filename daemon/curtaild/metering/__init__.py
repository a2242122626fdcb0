"""Readings in, interval means out. Arrays run time x customers."""
