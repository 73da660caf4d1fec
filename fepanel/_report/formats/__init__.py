"""One renderer for each format; each reads a `Grid` and nothing else."""
