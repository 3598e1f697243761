"""Pack logs: what a telematics portal exports of a whole pack."""
