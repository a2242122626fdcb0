"""The broker: the connection, and the contract's topics and payloads."""
