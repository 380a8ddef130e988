"""IEEE C37.118 over TCP: its frames, the bridge onto the broker, and a simulated stream."""
