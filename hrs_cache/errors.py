"""The error that users are shown without a traceback."""


class HrsError(Exception):
    """Something that the user can mend. The message names the cause and the place."""
