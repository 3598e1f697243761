"""The battery engineer's tools."""
