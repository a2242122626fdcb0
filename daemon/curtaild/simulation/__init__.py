"""A fleet that answers commands: the demo, backtests and fault tests."""
