"""Models made of a regression in each unit or period."""
