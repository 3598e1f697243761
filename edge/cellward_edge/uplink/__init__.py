"""The link to the cloud: the outbox on disk, and the MQTT connection."""
