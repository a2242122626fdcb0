"""Bytes and files to inputs, and decisions to bytes."""
