"""Taking in the vehicles' data.

From an agent, `worker` receives a batch by MQTT, `screening` checks it, and `storing` commits it once. For a vehicle
without a gateway, `log_worker` stores exports and feeds, and `estimating` derives statuses from them.
"""
