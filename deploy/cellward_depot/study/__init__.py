"""The fleet study: each member of a `fleet` is in `service` under each policy, and the `report` compares them."""
