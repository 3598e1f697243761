"""The fleet study: each member of a `fleet` lives its `life` under each policy, and the `report` compares them."""
