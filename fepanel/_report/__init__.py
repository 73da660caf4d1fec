"""Tables and plots. Models are read through their public members alone."""
