"""The `spherejax` command: flags and printing, over the interface that users have."""
