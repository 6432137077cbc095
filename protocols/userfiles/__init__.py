"""Reading the text and YAML files that users write, with errors that name the line."""
