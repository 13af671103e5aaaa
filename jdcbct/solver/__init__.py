"""The joint iteration and its parts. All is pure: the host's work is in `reconstruction` and `checks`."""
