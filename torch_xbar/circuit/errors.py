"""The package's own exception."""


class ConvergenceError(RuntimeError):
    """The circuit's equations were not solved to full accuracy."""
