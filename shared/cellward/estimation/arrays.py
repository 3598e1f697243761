"""NumPy arrays inside state that is saved as JSON."""

import base64
import math
from typing import Annotated

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from cellward.cell.tables import Array

StoredArray = Annotated[
    Array,
    PlainValidator(lambda values: np.array(values, float)),
    PlainSerializer(lambda array: array.tolist()),
]


def _packed(matrices: Array) -> list[str]:
    triangle = np.tril_indices(matrices.shape[-1])
    return [base64.b64encode(matrix[triangle].astype("<f8").tobytes()).decode() for matrix in matrices]


def unpacked_matrix(text: object) -> Array:
    """A symmetric matrix from the base64 of its lower triangle."""
    if not isinstance(text, str):
        raise ValueError("must be base64")
    values = np.frombuffer(base64.b64decode(text, validate=True), "<f8")
    size = math.isqrt(2 * len(values))
    matrix, (rows, columns) = np.zeros((size, size)), np.tril_indices(size)
    matrix[rows, columns] = matrix[columns, rows] = values
    return matrix


# A stack of symmetric matrices. One triangle in base64 is a quarter of the size of JSON numbers, which spares the
# gateway's flash memory.
StoredCovariances = Annotated[
    Array, PlainValidator(lambda texts: np.array([unpacked_matrix(text) for text in texts])), PlainSerializer(_packed)
]
