"""The refusals that the API answers with a status of their own."""

from cellward.errors import CellwardError


class UnknownError(CellwardError):
    pass


class ConflictError(CellwardError):
    pass


class ForbiddenError(CellwardError):
    pass


class TooOftenError(CellwardError):
    pass
