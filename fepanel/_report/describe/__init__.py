"""Tables of the data itself: summary statistics and correlations."""
