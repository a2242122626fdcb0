"""Sources of events other than `dr/events`."""
