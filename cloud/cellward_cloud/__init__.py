"""The fleet's service: ingest, triggers, forecast, planner, API and page."""
