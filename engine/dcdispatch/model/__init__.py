"""Devices and a network over some steps become one problem; its solution, tables and state."""
