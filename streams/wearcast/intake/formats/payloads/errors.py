"""These errors tell a bad message, which is rejected, from a decoder outage, which is retried."""

from wearcast.errors import WearcastError


class BadMessageError(ValueError):
    """A message cannot be read and must be rejected. The error holds the reason and the code."""

    def __init__(self, reason: str, code: str = "bad_message") -> None:
        super().__init__(reason)
        self.code = code


class DecoderUnavailableError(WearcastError):
    """A message cannot be decoded yet, as when the schema registry is down.

    The message may well be good, so it must be kept and read again later.
    """
