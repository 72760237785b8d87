"""FCNCP: each site decomposes alone, and matching components are pulled together."""
