"""The kinds of model, each a way to make rows."""
