"""Meters and relays: their settings, presets and messages."""
