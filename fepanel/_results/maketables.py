"""The members through which the maketables package reads a result."""


class MaketablesMembers:
    """The base of `Result`."""
