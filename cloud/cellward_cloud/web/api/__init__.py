"""The JSON API, under /api/v1. A route function's name is part of its operation ID in the OpenAPI description."""
