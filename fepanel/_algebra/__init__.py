"""Least squares and its kin, on arrays. Nothing here knows of covariances or results."""
