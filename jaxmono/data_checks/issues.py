"""A warning about data, and the category under which Python shows it."""

from collections.abc import Iterable


class DataWarning(UserWarning):
    """The category of warnings that data are not what a test or a fit takes them for.

    They may be sorted, rounded or dependent, for example. Use it to filter those warnings alone.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=jm.DataWarning):
        ...     test = jm.sequential_test(jm.calibrators.power(), [0.5, 0.0])
    """


class DataIssue(str):
    """The sentences of a warning."""

    reason: str | None  # a few words for why not to trust the verdict, if it goes that far
    observations: tuple[int, ...]  # those that it names, counted from 1

    def __new__(cls, text: str, reason: str | None = None, at: Iterable[int] = ()) -> "DataIssue":
        issue = super().__new__(cls, text)
        issue.reason, issue.observations = reason, tuple(map(int, at))
        return issue
