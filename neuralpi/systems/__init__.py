"""Plants, the controller, the channel between them and metrics, as systems with named ports."""
