"""The HTTP server, and the console that it serves."""
