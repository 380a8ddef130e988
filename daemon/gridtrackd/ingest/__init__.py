"""From payloads to readings and events, and the queue in which they wait."""
