"""Sending alerts to Alertmanager and webhooks."""
