"""The `spherejax` command: arguments, files, tables and plots."""
