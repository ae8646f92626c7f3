"""Reading matrices and models, and writing solutions. docs/command-line.md has the formats."""
