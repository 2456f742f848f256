"""The one kind of error that a user is meant to read."""


class UserError(Exception):
    """A problem that the user can fix. The CLI prints it as one line, with no traceback.

    The message names the place, the cause and, where there is one, the remedy.
    """
