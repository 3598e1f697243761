"""Who may do what: people's accounts, and the certificates of vehicles and services."""
