"""The VENs, and the bridge that hands their events to the dispatcher."""
