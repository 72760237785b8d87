"""What users bring: files, channel names, sites and parameters."""
