"""OpenADR events, turned into the triggers that `dr/events` carries."""
