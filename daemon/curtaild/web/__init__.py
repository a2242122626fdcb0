"""What operators see and order: the API, over HTTP or the control socket, and the console."""
