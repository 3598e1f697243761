"""`cellward report`: from a fleet's exports to one page."""
