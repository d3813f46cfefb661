"""Figures and HTML pages. Figures are drawn without pyplot, so no global state changes."""
