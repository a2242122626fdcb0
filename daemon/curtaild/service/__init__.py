"""The daemon: the engine that decides and commits, and the loop that feeds it."""
