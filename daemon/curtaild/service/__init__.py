"""Everything that touches the world: MQTT, the store, the clock, systemd and HTTP."""
