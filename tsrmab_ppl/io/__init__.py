"""Logs and model files in; tables and reports out."""
