"""The template, style and script of a report."""
