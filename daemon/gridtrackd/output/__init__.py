"""What leaves the daemon: payloads, metrics, logs and word to systemd."""
