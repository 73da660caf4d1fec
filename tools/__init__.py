"""Scripts that keep the manual."""
