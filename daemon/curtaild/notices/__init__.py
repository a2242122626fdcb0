"""Tell people what concerns them. Notices are committed with the decisions, and sent apart from them."""
