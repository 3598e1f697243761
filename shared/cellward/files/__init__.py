"""Reading tables, logs and settings in the formats that people really save them in, and writing files safely."""
