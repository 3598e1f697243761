"""A simulated depot, served by the real cloud and the real agents."""
