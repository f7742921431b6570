"""Any knobs of a dispatcher or a fleet, over MQTT."""
