"""What the site is doing and what that saves: one document for the page, the metrics, MQTT and the terminal."""
