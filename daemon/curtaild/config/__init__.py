"""The configuration file, put together from each subject's settings."""
