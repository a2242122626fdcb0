"""The customers, the events, and the messages about them."""
