"""The state on disk. All SQL is in this package."""
