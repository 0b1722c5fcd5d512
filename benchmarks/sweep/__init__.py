"""Fits every model to real and to random data and uses all that it offers, in search of crashes.

A new model or argument joins `scenarios`, and a new method that needs arguments joins `calls`.
"""
