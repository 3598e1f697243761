"""NumPy arrays inside state that is saved as JSON."""

from typing import Annotated

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from cellward.cell.tables import Array

StoredArray = Annotated[
    Array,
    PlainValidator(lambda values: np.array(values, float)),
    PlainSerializer(lambda array: array.tolist()),
]
