"""Readers for users' tables, traces and matrices."""
