"""Scoring maps against DORIS."""
