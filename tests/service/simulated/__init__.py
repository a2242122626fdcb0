"""A seeded day for the real engine and store: what is drawn, what happens, and what must hold."""
