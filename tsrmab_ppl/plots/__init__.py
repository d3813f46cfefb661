"""Figures. They are drawn without pyplot, so no global state changes."""
