"""The warning that a result cannot be trusted."""


class FitWarning(UserWarning):
    """A single fit did not converge, leaves a parameter open, or may be far off."""
