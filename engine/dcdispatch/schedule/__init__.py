"""Issuing each day's schedule unattended.

The timer only says when to look. The results folder says what is done, and each round issues
what is due and not yet issued. That one rule covers downtime, crashes, late data and clock changes.
"""
