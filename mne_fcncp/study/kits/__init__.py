"""Kits: the folders with all that one party needs to take part in a study."""
