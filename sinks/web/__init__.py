"""The sink's HTTP side: metrics, health, the read-only API and the page."""
