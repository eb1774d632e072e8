"""What the daemon offers: metrics, health, the API, the archive, pictures, the page, and subscribers."""
