"""Models of the errors: feasible GLS and a common shock."""
