"""Federated transfer learning on covariance matrices."""
