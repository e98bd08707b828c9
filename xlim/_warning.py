"""The one kind of warning that xlim gives."""

import inspect
import os
import warnings


class XlimWarning(UserWarning):
    """A result was computed, but something about it needs your attention.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", xlim.XlimWarning)  # stop at the first one
    ...     spectrum = cube.lim.power_spectrum()
    """


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in xlim the cause lies."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, XlimWarning, stacklevel=level)
