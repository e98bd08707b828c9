"""The ``xlim`` command."""
