"""Grand averages and whole-map tests, from sums of the subjects' maps."""
