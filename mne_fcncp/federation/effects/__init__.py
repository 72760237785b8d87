"""Tests across sites: least squares on subjects' scores, from sums."""
