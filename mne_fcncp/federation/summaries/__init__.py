"""What consenting sites tell of themselves after a fit, and what all are told."""
