"""What every edge shares: faults with their place, ids, numbers, times and settings."""
