"""The battery engineer's tools. What is exported here is public: the interface for a bench's driver."""

from cellward_lab.sop.bench import Bench, Reading, Setpoint

__all__ = ["Bench", "Reading", "Setpoint"]
