"""What users of other packages will type, and how it is written here."""

KEYWORDS = {
    ("fama_macbeth", "vcov"): "For Newey-West errors, pass their lag, as in lag=3.",
    ("spml", "weights"): "It takes the spatial weights as W=, and has no weights for rows.",
}
"""The answer to a keyword that a function does not take."""
