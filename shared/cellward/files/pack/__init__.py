"""Reading pack logs: the exports of a whole pack's data from a telematics portal."""
