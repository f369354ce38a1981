"""How one try of a feed fails."""


class FeedError(Exception):
    """A download failed. Its text says why, and what to do about it."""


class BusyServiceError(FeedError):
    """The service is overloaded, down or limiting us, so it must be asked less often.

    `wait` is the time that it asked us to stay away, in microseconds, or None if it named none.
    """

    def __init__(self, message: str, *, is_rate_limit: bool, wait: int | None) -> None:
        super().__init__(message)
        self.is_rate_limit = is_rate_limit
        self.wait = wait
