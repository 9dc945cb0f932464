"""The study: its schema (one module per table), and reading and writing it."""
