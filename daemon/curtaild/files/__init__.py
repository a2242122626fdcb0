"""The files that users bring: customers, meter history, past events and vectors."""
