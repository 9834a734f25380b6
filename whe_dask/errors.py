"""The errors that a user can cause. Each message says what was found, what is needed and what to do."""


class WheError(Exception):
    """Base of all errors that a user can cause; `exit_code` is what the command line returns for it."""

    exit_code = 2


class ArgumentError(WheError, ValueError):
    """A setting or an argument is not valid."""


class SourceError(WheError):
    """A source is missing, damaged, ambiguous or past a limit."""


class TargetError(WheError):
    """A target cannot be written as asked."""


class MemoryLimitError(WheError):
    """A job cannot fit in the memory that it may use."""


class RunError(WheError):
    """The job was valid, but the run failed: a full disk, a lost cluster."""

    exit_code = 1
