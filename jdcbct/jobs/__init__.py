"""The host's side of each task. The command and the public functions both call these."""
