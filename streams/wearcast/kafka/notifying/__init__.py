"""Delivers alarms from Kafka to webhooks, mail, chat and pagers, for `wearcast notify`."""
