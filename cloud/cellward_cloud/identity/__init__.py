"""Certificates: the `authority` issues them in a folder of its own, and the `roll` tells the cloud of them."""
