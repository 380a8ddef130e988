"""What the commands are made of: simulator, recordings, studies and the demo."""
