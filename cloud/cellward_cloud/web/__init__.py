"""The API and the operator's page."""
