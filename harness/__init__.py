"""Real parts for tests and benchmarks: a broker, the daemon's process, and a client that watches."""
