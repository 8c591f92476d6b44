"""Other tools' conventions, a module each. Each turns its tool's model into a `Problem`."""
