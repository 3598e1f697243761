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


def _packed(matrix: Array) -> str:
    return base64.b64encode(matrix[np.tril_indices(len(matrix))].astype("<f8").tobytes()).decode()


def _unpacked(text: object) -> Array:
    if not isinstance(text, str):
        raise ValueError("must be base64")
    values = np.frombuffer(base64.b64decode(text, validate=True), "<f8")
    size = math.isqrt(2 * len(values))
    matrix, (rows, columns) = np.zeros((size, size)), np.tril_indices(size)
    matrix[rows, columns] = matrix[columns, rows] = values
    return matrix


# A large symmetric matrix: one triangle as bytes is a quarter of the size of its numbers, which spares the flash.
StoredCovariance = Annotated[Array, PlainValidator(_unpacked), PlainSerializer(_packed)]
