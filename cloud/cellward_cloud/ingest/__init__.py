"""What vehicles send: the `worker` takes it from MQTT, `screening` checks it, and `storing` commits it once."""
