"""Errors that the API answers with an HTTP status of their own."""

from cellward.errors import CellwardError


class UnknownError(CellwardError):
    """The request names something that does not exist."""


class ConflictError(CellwardError):
    """The request cannot be carried out in the present state."""


class ForbiddenError(CellwardError):
    """The caller's password, link or role does not allow the request."""


class TooOftenError(CellwardError):
    """The caller has made too many attempts, and must wait."""
