"""Errors that cross layers without loading the layer that raises them."""


class CompileError(RuntimeError):
    """A CPU kernel could not be compiled."""
