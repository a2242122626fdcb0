"""A parent's side toward its portfolios, which is only MQTT. `dispatch/delegation.py` decides."""
