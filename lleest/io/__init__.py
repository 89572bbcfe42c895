"""Equations, tables and saved fits."""
