"""Ways to train on several ranks. A new one is a file here with a `METHOD`, and a line of YAML."""
