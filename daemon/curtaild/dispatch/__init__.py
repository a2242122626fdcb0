"""The state machine: inputs and the time in, decisions out. It reads no clock and does no I/O."""
