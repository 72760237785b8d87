"""JointNCP: one model of all sites' subjects, fitted from sums over the sites."""
