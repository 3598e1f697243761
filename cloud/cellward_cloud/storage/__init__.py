"""The database: its tables, migrations and backups, and the choice of the leading process."""
