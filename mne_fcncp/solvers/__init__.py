"""Non-negative CP on plain arrays."""
