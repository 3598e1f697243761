"""Everything on one machine: simulated vehicles with real agents, the demo and the fault campaign."""
