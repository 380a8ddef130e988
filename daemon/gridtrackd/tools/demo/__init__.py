"""The demo: a broker, the simulator, the daemon and its dashboard in one process."""
