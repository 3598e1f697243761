"""Who may do what: people's `accounts`, the `authority` that issues certificates, and a vehicle's `enrolment`."""
