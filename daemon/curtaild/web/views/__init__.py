"""What the command line and the console show, as plain data."""
