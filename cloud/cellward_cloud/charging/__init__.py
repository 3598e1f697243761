"""The link to a depot's charging management system, by VDV 463 (version 1.1.0). Cellward is an upstream client."""
