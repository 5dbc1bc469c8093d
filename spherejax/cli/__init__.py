"""The `spherejax` command. It parses flags and prints, and uses only the public interface."""
