"""The joint iteration and its parts. All of it is pure: the host's work is in `reconstruction` and `checks`."""
