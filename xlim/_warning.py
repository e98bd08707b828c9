"""The one kind of warning that xlim gives."""

import inspect
import os
import traceback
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
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe())]
    outermost = max(depth for depth, file in enumerate(files) if file.startswith(package))
    warnings.warn(message, XlimWarning, stacklevel=outermost + 2)
